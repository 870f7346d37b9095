"""Problem files in, results out."""
