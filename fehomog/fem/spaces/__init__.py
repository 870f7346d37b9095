"""Meshes, elements and function spaces, and moving values in and out of them."""
