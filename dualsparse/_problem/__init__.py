"""From UFL forms and fields to the discrete system."""
