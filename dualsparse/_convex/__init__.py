"""The solver for small convex programs. It is serial, and knows nothing of PDEs or ranks."""
