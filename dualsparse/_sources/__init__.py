"""Point sources from readings, by nonlinear least squares. It is serial, and solves no PDE."""
