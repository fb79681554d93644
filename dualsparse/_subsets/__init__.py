"""The search for the best few sites of a small program. It is serial, and knows no PDE."""
