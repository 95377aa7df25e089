"""The routes, by caller."""
