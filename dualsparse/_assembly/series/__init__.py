"""Time steps and load cases: several states and controls on one mesh, stacked into one system."""
