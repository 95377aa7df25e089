"""Rates from formulas, and the paper's claims and figure, recomputed."""
