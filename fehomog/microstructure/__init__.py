"""Patterns, expressions, images and mesh files, turned into phases and coefficient values."""
