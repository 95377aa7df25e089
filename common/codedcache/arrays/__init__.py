"""Placement delivery arrays as text."""
