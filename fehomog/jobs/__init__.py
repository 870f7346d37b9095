"""What users call: each job reads its arguments, runs the loop, and returns a result."""
