"""Phases from the values of pixels, and numbers by phase or by pixel."""
