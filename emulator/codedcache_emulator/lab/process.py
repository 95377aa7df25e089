"""What every long-running command sets up: its log, its signals and its limits."""

import gc
import logging
import os
import signal
import sys
import threading
from contextlib import suppress

from codedcache_emulator.lab.failures import SentenceHandler

_OPEN_FILES = (16_384, 10_240, 4_096, 2_048, 1_024, 512)
"""macOS calls its hard limit infinite, and yet may refuse more than 10,240."""


def prepare(*, supervised: bool = False, log: bool = True) -> None:
    """SIGTERM unwinds the stack as Ctrl-C does, so that cleaning up is done in one place."""
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, frame: sys.exit(128 + number))
    if log:
        logging.basicConfig(
            format="%(asctime)s %(levelname)s %(message)s",
            level=logging.WARNING,
            handlers=[SentenceHandler()],
        )
        logging.getLogger("codedcache").setLevel(logging.WARNING if supervised else logging.INFO)
    else:
        logging.getLogger("codedcache").addHandler(logging.NullHandler())
    # Once glibc has freed a block this large, it keeps smaller ones instead of returning them to
    # the kernel. Otherwise every chunk's pages fault in anew, which costs a fifth of a delivery.
    bytes(16 << 20)
    # What is loaded by now stays for good, and the collector would walk it again and again.
    gc.freeze()
    if supervised:
        threading.Thread(target=_follow_parent, daemon=True).start()
    allow_open_files()


def allow_open_files() -> None:
    """Each client costs the server three sockets, and 256 or 1,024 is a common default."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in _OPEN_FILES:
            wanted = wanted if hard == resource.RLIM_INFINITY else min(hard, wanted)
            if soft == resource.RLIM_INFINITY or soft >= wanted:
                return
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return


def _follow_parent() -> None:
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)
