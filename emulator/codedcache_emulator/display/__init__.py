"""Tables, progress bars and plots."""
