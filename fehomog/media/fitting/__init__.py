"""A medium on a mesh that is fitted to its interfaces."""
