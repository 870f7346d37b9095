"""The mixed scheme on one space, and Newton's method for it."""
