"""Interfaces given by formulas, functions or smooth images, as switches that meshes are fitted to."""
