"""From the sheet of chosen rows to the fit of their labels."""
