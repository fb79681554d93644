"""The loop that all methods share, and the searches built on it."""
