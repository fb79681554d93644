"""The public classes and `solve`. They are thin, and sit on top of all the rest."""
