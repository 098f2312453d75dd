"""The published methods, whose estimate is the weighted fit of one subsample."""
