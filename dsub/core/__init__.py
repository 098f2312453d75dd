"""From weighted rows in memory to coefficients, covariances and the terms that they lack."""
