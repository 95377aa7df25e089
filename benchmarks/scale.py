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
        yield Figure(
            f"delivery seconds, {case}",
            result["delivery_seconds"],
            f"{time.monotonic() - started:.0f} s in all, {len({user['pid'] for user in result['users']})}"
            f" client processes, {result['transmissions']:,} codewords, {result['payload_bytes']:,} payload,"
            f" {result['link_bytes']:,} link ({result['repair_bytes']:,} repair) and {result['socket_bytes']:,} socket bytes;"
            f" peak {server:.0f} MB server, {clients:.0f} MB client process",
        )
