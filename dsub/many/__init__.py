"""Several models from the same reads."""
