"""The codedcache server: files, placement, rounds and the shared link."""

from codedcache_server.serving import serve
from codedcache_server.settings import ServerSettings

__all__ = ["ServerSettings", "serve"]
