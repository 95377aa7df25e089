"""Many measured runs over a grid of parameters."""
