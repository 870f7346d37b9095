"""The one loop, solve → estimate → refine, and the steps that each kind of problem gives it."""
