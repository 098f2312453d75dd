"""How a model's coefficients are laid out, summed and eliminated."""
