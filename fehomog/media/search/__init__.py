"""The search for the features of formulas and functions, in fractions of a cell or a box."""
