"""Ready-made jobs, written on the public API alone."""
