"""The codedcache client: a user or a cache node, and the operator's remote control."""

from codedcache.messages import FileInfo
from codedcache.reports import PlacementStatus, RoundReport, RoundSummary
from codedcache_client.client import Client, Received
from codedcache_client.errors import ClosedError, DeliveryError, RefusedError, UnreachableError
from codedcache_client.node import CacheNode
from codedcache_client.operating import Operator

__all__ = [
    "CacheNode",
    "Client",
    "ClosedError",
    "DeliveryError",
    "FileInfo",
    "Operator",
    "PlacementStatus",
    "Received",
    "RefusedError",
    "RoundReport",
    "RoundSummary",
    "UnreachableError",
]
