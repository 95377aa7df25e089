"""The delivery phase: demands, rounds and their reports."""
