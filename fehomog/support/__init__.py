"""Errors, argument checks, the solvers' options, collective error handling and stored files."""
