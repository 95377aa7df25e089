"""The `codedcache` command. It has no Python API; see `codedcache` and `codedcache_client`."""

__all__: list[str] = []
