"""The N files: finding, storing and reading them."""
