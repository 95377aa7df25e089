"""With this folder on PYTHONPATH, a process's clock and time-outs run CLOCK_SPEED times as fast."""

import os
import queue
import selectors
import socket
import threading
import time


def speed_up(speed):
    def shorten(owner, name):
        """For a call whose one argument is a time in seconds, or None for no limit."""
        real = getattr(owner, name)

        def method(self, timeout=None):
            return real(self, timeout and timeout / speed)

        setattr(owner, name, method)

    monotonic, sleep, setsockopt = time.monotonic, time.sleep, socket.socket.setsockopt

    def set_option(self, level, option, value, *rest):
        if (level, option) == (socket.IPPROTO_TCP, getattr(socket, "TCP_USER_TIMEOUT", None)):
            value //= speed
        setsockopt(self, level, option, value, *rest)

    time.monotonic = threading._time = queue.time = lambda: monotonic() * speed
    time.sleep = lambda seconds: sleep(seconds / speed)
    socket.socket.setsockopt = set_option
    shorten(socket.socket, "settimeout")
    shorten(selectors.DefaultSelector, "select")
    shorten(threading.Condition, "wait")


if "CLOCK_SPEED" in os.environ:
    speed_up(int(os.environ["CLOCK_SPEED"]))
