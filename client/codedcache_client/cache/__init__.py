"""The placement phase: what a cache should hold, and keeping it so."""
