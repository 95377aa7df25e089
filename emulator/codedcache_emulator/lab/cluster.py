"""A server and its clients as processes on this machine."""

import errno
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from codedcache.errors import CodedCacheError, InputError
from codedcache.protocol.flags import long_flag
from codedcache.protocol.reports import PlacementStatus
from codedcache.support.ranges import steps
from codedcache_client import Operator, UnreachableError
from codedcache_emulator.display.plans import SPANS
from codedcache_emulator.lab.inputs import SchemeSpec

MAX_PROCESSES = 128
"""Past this many users, each process holds several clients."""
_CLIENTS_PER_PROCESS = 125
_STOP_SECONDS = 5.0
_POINTER = "; see its log."
_SHORTAGES = (os.strerror(errno.EMFILE), os.strerror(errno.ENFILE), "no more threads")


@dataclass(frozen=True, kw_only=True)
class ClusterSpec:
    scheme: SchemeSpec
    files: int
    library: Path | None = None
    file_size: int = 0
    seed: int = 1
    out: Path | None = None
    processes: int | None = None
    port: int = 0


def server_arguments(spec: ClusterSpec, folder: Path) -> list[str]:
    """The options of `serve` for this cluster. An array or weights go into `folder` for it."""
    request = spec.scheme.request
    pda = folder / "array.txt" if request.pda is not None else None
    if pda:
        pda.write_text(request.pda or "", encoding="utf-8")
    popularity: object = request.popularity
    if isinstance(popularity, list | dict):
        (folder / "weights.json").write_text(json.dumps(popularity))
        popularity = folder / "weights.json"
    values = {
        **dict(request),
        "scheme": spec.scheme.scheme_option,
        "pda": pda,
        "popularity": popularity,
        "state": folder / "state",
        "port": spec.port,
        "files": spec.files,
        "library": spec.library,
        "sample_size": None if spec.library else spec.file_size,
        "seed": spec.seed,
        # Clients that share a few cores are slow, not dead.
        "patience": max(30, spec.scheme.users // 2),
    }
    return [f"{long_flag(name)}={value}" for name, value in values.items() if value is not None]


class Cluster:
    def __init__(self, spec: ClusterSpec, folder: Path) -> None:
        self._spec, self._folder = spec, folder
        self.scheme = spec.scheme
        self.out = spec.out or folder / "out"
        self.pids: dict[int, int] = {}
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def _spawn(
        self, name: str, *arguments: object, announces: bool = False
    ) -> subprocess.Popen[bytes]:
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8"}
        environment.pop("CODEDCACHE_TOKEN", None)
        with (self._folder / f"{name}.log").open("wb") as log:
            self._children[name] = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "codedcache_emulator",
                    *map(str, arguments),
                    "--supervised",
                ],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE if announces else subprocess.DEVNULL,
                stderr=log,
                env=environment,
                # Ctrl-C reaches only this process, which then ends the others in order.
                start_new_session=True,
            )
        return self._children[name]

    def start(self) -> None:
        server = self._spawn(
            "server", "serve", *server_arguments(self._spec, self._folder), announces=True
        )
        assert server.stdout
        announcement = server.stdout.readline().decode()
        if not announcement:
            self.wait_for_server()
        self.url = announcement.split()[-1]
        self.operator = Operator(self.url)
        self.start_members("user")
        if self._spec.scheme.request.access > 1:
            self.start_members("node")

    def start_members(self, role: str) -> None:
        users = self._spec.scheme.users
        few = -(-users // _CLIENTS_PER_PROCESS)
        processes = self._spec.processes or (users if users <= MAX_PROCESSES else few)
        for first, stop in steps(1, users + 1, -(-users // processes)):
            arguments = ["client", f"--user={first}", f"--out={self.out}"]
            if role == "node":
                arguments = ["node", f"--number={first}"]
            shared = [
                f"--server={self.url}",
                f"--pool={self._folder / 'caches'}",
                f"--count={stop - first}",
            ]
            child = self._spawn(f"{role} {first}", *arguments, *shared)
            if role == "user":
                self.pids |= dict.fromkeys(range(first, stop), child.pid)

    def place(self, scheme: SchemeSpec) -> None:
        self.operator.place(spans=0, **scheme.request.model_dump(exclude_unset=True))
        self.scheme = scheme

    def cached_bytes(self) -> int:
        """What all caches hold on disk."""
        return sum(pack.stat().st_size for pack in self._folder.glob("caches/*/*.pack"))

    def check(self) -> None:
        """Raise if a process has ended, with the last thing that it said."""
        for name, child in self._children.items():
            if (status := child.poll()) is not None:
                lines = self._log(name)
                if lines and lines[-1].startswith("Error: "):
                    raise (InputError if status == 2 else CodedCacheError)(
                        lines[-1].removeprefix("Error: ")
                    )
                last_words = f" ({lines[-1]})" if lines else ""
                how = f"ended with status {status}"
                if status < 0:
                    how = f"was ended by signal {-status}, {signal.strsignal(-status)}"
                raise CodedCacheError(f"The process of {name} {how}{last_words}.")

    def _log(self, name: str) -> list[str]:
        return (self._folder / f"{name}.log").read_text("utf-8", "replace").splitlines()

    def _server_complaints(self) -> list[str]:
        return [re.sub(r"^\S+ \S+ [A-Z]+ ", "", line) for line in self._log("server")]

    def quoting_log(self, message: str) -> str:
        """The server's log goes with the cluster, so a message cannot just point to it."""
        if message.endswith(_POINTER) and (said := self._server_complaints()):
            return f"{message.removesuffix(_POINTER)}: {said[-1].rstrip('.')}."
        return message

    def wait_until_placed(self, on_progress: Callable[[PlacementStatus], None]) -> PlacementStatus:
        while True:
            self.check()
            status = self.operator.placement(max(0.2, len(self.pids) / 200), SPANS)
            on_progress(status)
            if status.ready:
                return status
            # A server that can take no more callers lives on, and they would wait for ever.
            for line in self._server_complaints():
                if any(shortage in line for shortage in _SHORTAGES):
                    raise CodedCacheError(f"The server cannot serve every client: {line}")

    def wait_for_server(self) -> None:
        """Block for as long as the server runs. Clients may end meanwhile."""
        self._children["server"].wait()
        self.check()

    def stop(self) -> None:
        # A second Ctrl-C must not cut the cleaning short.
        handlers = {
            number: signal.signal(number, signal.SIG_IGN)
            for number in (signal.SIGINT, signal.SIGTERM)
        }
        children = list(reversed(self._children.values()))
        for child in children:
            child.terminate()
        give_up = time.monotonic() + _STOP_SECONDS + len(children) / 20
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(max(0, give_up - time.monotonic()))
            with child:
                child.kill()
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def local_cluster(spec: ClusterSpec) -> Iterator[Cluster]:
    """A running cluster. Nothing of it is left afterwards, except the files in `spec.out`."""
    with ExitStack() as stack:
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="codedcache-", ignore_cleanup_errors=True)
        )
        cluster = Cluster(spec, Path(folder))
        stack.callback(cluster.stop)
        try:
            cluster.start()
            stack.callback(cluster.operator.close)
            yield cluster
        except CodedCacheError as error:
            if isinstance(error, UnreachableError):
                cluster.check()
            error.args = (cluster.quoting_log(str(error)),)
            raise
