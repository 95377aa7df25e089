"""Where a user reads packets: its own cache, or cache nodes over HTTP."""
