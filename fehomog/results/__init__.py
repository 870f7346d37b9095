"""What the jobs return: numbers and piecewise polynomial fields, as plain data."""
