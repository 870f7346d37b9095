"""Domains of Dirichlet problems, and the ever finer meshes of each."""
