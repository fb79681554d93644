"""The iterations. They see a discrete system and its linear solvers, and nothing else."""
