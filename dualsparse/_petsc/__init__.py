"""Thin layers over PETSc: matrices, solvers and options that work on arrays."""
