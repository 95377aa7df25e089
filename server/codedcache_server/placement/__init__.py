"""The placement phase: who the members are, and what their caches hold."""
