"""The loop's steps for cell problems."""
