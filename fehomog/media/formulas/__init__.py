"""Formulas as trees, their enclosures over boxes, and the search for their features."""
