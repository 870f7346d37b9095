"""Meshes and fields as arrays: shapes, numbering, locating points, matching faces."""
