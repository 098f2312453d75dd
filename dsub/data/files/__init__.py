"""A set of files as a table: finding them, opening them, and cutting them into parts."""
