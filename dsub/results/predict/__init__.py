"""What a fit says about a table: predictions, residuals, evaluations and margins."""
