"""Logs of requests, as people have them. Nothing here knows of caches."""
