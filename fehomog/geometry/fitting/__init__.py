"""Meshes of curved simplices whose facets follow the zero sets of given functions."""
