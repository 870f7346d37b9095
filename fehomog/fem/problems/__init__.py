"""Cell, ergodic and Dirichlet problems, each solved on one space."""
