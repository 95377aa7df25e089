"""From the options that people give to the scheme and the library that they mean."""
