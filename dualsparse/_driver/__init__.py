"""One solve of a discrete problem: the loop that all methods share, and its certificate."""
