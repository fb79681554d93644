"""The picture of a solution. All ranks sample it; rank 0 draws it."""
