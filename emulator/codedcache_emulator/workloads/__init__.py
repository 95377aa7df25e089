"""Whether coding would pay: for a popularity, or for a log of requests."""
