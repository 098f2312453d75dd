"""The passes that look at a table's rows without their responses."""
