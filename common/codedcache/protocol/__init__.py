"""What crosses a network: frames, messages and reports."""
