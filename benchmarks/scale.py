"""Many users, through `codedcache demo`."""

import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress

import psutil

from benchmarks.common import Figure
from benchmarks.cost import peak_megabytes
from tests.harness import COMMAND

CASES = ("-K 100 -i 50 --file-size 100kB", "-K 1000 -i 500 --file-size 4kB")


def many_users() -> Iterator[Figure]:
    for case in CASES:
        started, peaks = time.monotonic(), {}
        with psutil.Popen(
            [*COMMAND, "demo", *case.split(), "--json"], stdout=subprocess.PIPE
        ) as demo:
            output = None
            while output is None:
                with suppress(psutil.Error, OSError, TypeError):
                    for child in demo.children():
                        role = "server" if "serve" in child.cmdline() else "client"
                        peaks[role, child.pid] = peak_megabytes(child.pid)
                with suppress(subprocess.TimeoutExpired):
                    output, _ = demo.communicate(timeout=1)
        result = json.loads(output)
        assert result["ok"], {key: value for key, value in result.items() if key != "users"}
        server, clients = (
            max(mb for (who, _), mb in peaks.items() if who == role)
            for role in ("server", "client")
        )
        counts = ("transmissions", "payload_bytes", "link_bytes", "repair_bytes", "socket_bytes")
        detail = (
            f"{time.monotonic() - started:.0f} s in all,",
            f"{len({user['pid'] for user in result['users']})} client processes,",
            *(f"{name} {result[name]:,}," for name in counts),
            f"peak {server:.0f} MB in the server and {clients:.0f} MB in a client process",
        )
        yield Figure(f"delivery seconds, {case}", result["delivery_seconds"], " ".join(detail))
