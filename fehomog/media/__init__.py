"""Patterns, expressions, images and meshes, as phases and coefficients."""
