"""The example client, which knows only docs/protocol.md, against a real server."""

import sys
from contextlib import ExitStack

from tests.harness import ROOT, Process

USERS = range(1, 5)
PLACEMENTS = [
    {"scheme": "cyclic", "cached": 2},
    {"scheme": "man", "memory": "3/2"},
    {"scheme": "reddy", "cached": 1},
    {"scheme": "cfl", "memory": "1/4"},
    {"scheme": "decentralized", "cached": 2, "max_packets": 256},
    {"scheme": "popular", "memory": 1},
]
DEMANDS = [[1, 2, 3, 4], [4, 1, 1, 3]]


def test_the_example_decodes_every_kind_of_placement_under_loss(site):
    site.serve("--users", len(USERS), sizes=[700_001, 0, 5_003, 450_000])
    example = [sys.executable, "-I", "-S", ROOT / "examples" / "client.py", site.url]
    with ExitStack() as stack:
        clients = [Process([*example, site.out / f"user-{user}", user]) for user in USERS]
        for client in clients:
            stack.callback(lambda client=client: print(client.output))
            stack.callback(client.kill)
        for placement in PLACEMENTS:
            site.operator.place(users=len(USERS), **placement)
            site.wait_until_placed()
            for seed, demands in enumerate(DEMANDS, 1):
                report = site.operator.run_round(demands, loss=0.2, seed=seed)
                assert report.ok, (placement, report)
                assert report.repair_bytes > 0, (placement, report)
                site.assert_delivered(report)
        for client in clients:
            client.wait_for(r"bytes, from", times=len(PLACEMENTS) * len(DEMANDS))
    output = "".join(client.output for client in clients)
    assert all("bytes, from" in line for line in output.splitlines()), output
    # The example names a kind of frame only if one gave it something that it lacked.
    for kind in "codewords", "repairs", "bundles", "mixes":
        assert kind in output
