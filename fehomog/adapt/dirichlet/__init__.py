"""The loop's steps for Dirichlet problems."""
