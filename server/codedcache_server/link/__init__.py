"""The shared link: frames are encoded, paced, counted and sent."""
