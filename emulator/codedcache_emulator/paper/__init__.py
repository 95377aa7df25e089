"""The paper's claims and its figure, recomputed."""
