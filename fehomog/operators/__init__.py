"""Operators F(M, y) and their normalisation. NumPy only."""
