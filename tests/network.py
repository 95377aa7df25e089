"""Network namespaces, so that no test's multicast can reach a real network."""

import ctypes
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

_CLONE_NEWNET = 0x40000000


class NoNamespaceError(Exception):
    pass


def shell(*command):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout


@contextmanager
def private_network():
    """Move this thread, and all that it starts, to a new namespace that has only loopback."""
    if sys.platform != "linux" or not shutil.which("ip"):
        raise NoNamespaceError("network namespaces need Linux and iproute2")
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home:
        if libc.unshare(_CLONE_NEWNET):
            raise NoNamespaceError(
                f"network namespaces need root: {os.strerror(ctypes.get_errno())}"
            )
        try:
            shell("ip", "link", "set", "lo", "up")
            yield
        finally:
            assert libc.setns(home.fileno(), _CLONE_NEWNET) == 0
