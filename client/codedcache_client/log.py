"""The client's log."""

import logging

log = logging.getLogger("codedcache.client")
