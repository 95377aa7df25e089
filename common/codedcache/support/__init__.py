"""Text, units, names and ranges: small tools that know nothing of caching."""
