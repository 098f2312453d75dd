"""A formula, checked, becomes one frozen recipe from columns to numbers."""
