"""Formulas as trees, and their enclosures over boxes."""
