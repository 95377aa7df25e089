"""Listening to a round's multicast group."""

import selectors
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from codedcache.errors import FrameError
from codedcache.protocol.frames import CHUNK_BYTES, DatagramSeal, Frame, Kind
from codedcache.protocol.loss import Loss
from codedcache.protocol.messages import MulticastGroup, Task
from codedcache_client.errors import DeliveryError

SILENCE_SECONDS = 5.0
"""The server sends a marker at least every two seconds."""
_BUFFER_BYTES = 8 << 20
_LONGEST_NAP_SECONDS = 0.005
_FRUITLESS_PASSES = 3


class SilenceError(DeliveryError):
    """Nothing arrives. The server may have gone, or multicast may not get through."""


class GroupListener:
    """Datagrams with a wrong tag are dropped unread, as are those that emulated loss takes."""

    def __init__(self, task: Task, group: MulticastGroup, user: int) -> None:
        self._group, self._frame_bytes = group, task.frame_bytes
        self._seal = DatagramSeal(bytes.fromhex(task.key))
        link = task.link
        self._loss = Loss(link.loss, link.burst, link.seed, user) if link.loss else None
        self._bytes_per_second = (link.link_rate or 1) / 8

    @contextmanager
    def joined(self, interface: str, on_idle: Callable[[], None]) -> Iterator[Iterator[Frame]]:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as line:
            self._join(line, interface)
            with selectors.DefaultSelector() as selector:
                selector.register(line, selectors.EVENT_READ)
                yield self._watched(self._frames(line, selector, on_idle))

    def _join(self, line: socket.socket, interface: str) -> None:
        address, port = self._group.address, self._group.port
        try:
            line.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            # Linux trims a request that is too large, and other systems refuse it.
            for size in (_BUFFER_BYTES >> 3, _BUFFER_BYTES >> 1, _BUFFER_BYTES):
                with suppress(OSError):
                    line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
            line.bind(("" if sys.platform == "win32" else address, port))
            membership = socket.inet_aton(address) + socket.inet_aton(interface)
            line.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        except OSError as error:
            raise DeliveryError(
                f"The multicast group {address}:{port} cannot be joined on {interface}"
                f" ({error.strerror or error}); use --transport http."
            ) from None
        line.setblocking(False)

    def _frames(
        self, line: socket.socket, selector: selectors.BaseSelector, on_idle: Callable[[], None]
    ) -> Iterator[Frame]:
        # A short nap lets datagrams gather, and one decode of many costs little more than of one.
        buffer = line.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        nap = min(_LONGEST_NAP_SECONDS, buffer / 16 / self._bytes_per_second)
        heard_at = time.monotonic()
        while True:
            frames, emptied = self._drain(line)
            if frames:
                yield from self._joined_up(frames)
                heard_at = time.monotonic()
            else:
                on_idle()
                if time.monotonic() > heard_at + SILENCE_SECONDS:
                    raise SilenceError(
                        f"Multicast to {self._group.address}:{self._group.port} does not reach this"
                        " client; let that UDP port through on a network that carries multicast,"
                        " check the server's --multicast-interface, or use --transport http."
                    )
            if emptied and selector.select(0.1):
                time.sleep(nap)

    def _drain(self, line: socket.socket) -> tuple[list[Frame], bool]:
        """Up to a chunk's worth of genuine frames, and whether that was all there was."""
        frames = []
        for _ in range(1 + CHUNK_BYTES // self._frame_bytes):
            try:
                frames.append(self._seal.open(line.recv(65_535)))
            except BlockingIOError:
                return frames, True
            except FrameError:
                continue
        return frames, False

    def _joined_up(self, frames: list[Frame]) -> Iterator[Frame]:
        """Consecutive frames of a codeword as one."""
        runs: list[list[Frame]] = []
        follows = None
        for frame in frames:
            if self._loss and frame.kind != Kind.MARKER and self._loss.drops():
                continue
            if follows == (frame.kind, frame.sequence, frame.offset):
                runs[-1].append(frame)
            else:
                runs.append([frame])
            follows = None
            if frame.kind == Kind.CODEWORD:
                follows = Kind.CODEWORD, frame.sequence + 1, frame.offset + self._frame_bytes
        for run in runs:
            yield run[0]._replace(payload=b"".join([frame.payload for frame in run]))

    def _watched(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """Notices when the small markers get through and the full-sized datagrams do not."""
        data_at, passes_then = time.monotonic(), None
        for frame in frames:
            if frame.kind != Kind.MARKER:
                data_at, passes_then = time.monotonic(), None
            elif passes_then is None:
                data_at, passes_then = time.monotonic(), frame.sequence
            elif (
                frame.sequence >= passes_then + _FRUITLESS_PASSES
                and time.monotonic() > data_at + SILENCE_SECONDS
            ):
                raise DeliveryError(
                    "Small multicast datagrams reach this client, but full-sized ones do not;"
                    " lower the server's --mtu, or use --transport http."
                )
            yield frame
