"""From forms and fields to the discrete problem, and from its results back to the mesh."""
