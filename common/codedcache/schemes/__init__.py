"""One file for each scheme, and the table of their names."""
