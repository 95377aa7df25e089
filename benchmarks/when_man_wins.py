"""MAN against cyclic, over users and file sizes, on a link of 100 Mbit/s."""

import time
from collections.abc import Iterator, Mapping, Sequence
from random import Random
from typing import NamedTuple

from benchmarks.common import KB, MB, link_times, placed, seconds_of
from benchmarks.results import spread
from codedcache import make_plan, make_scheme

# i for each K: half of the library, except where MAN would pass the limit on packets.
POINTS = {8: 4, 12: 6, 16: 8, 20: 10, 24: 8}
SIZES = KB, 16 * KB, 256 * KB, 4 * MB, 16 * MB
SCHEMES = "man", "cyclic"
ROUNDS = 3


class Cell(NamedTuple):
    """One scheme at one K and file size. Each list has a sample for each round."""

    scheme: str
    users: int
    cached: int
    size: int
    packets: int
    packet_bytes: int
    theory_bytes: int
    payload_bytes: list[int]
    link_bytes: list[int]
    seconds: list[float]
    link_seconds: list[float]
    planning_seconds: dict[str, list[float]]

    def __str__(self) -> str:
        case = f"{self.scheme}, K = {self.users}, {self.size:,} bytes"
        return f"{case} | {spread(self.seconds)} s | {spread(self.link_bytes)} link bytes"


def measure(points: Mapping[int, int] = POINTS, sizes: Sequence[int] = SIZES) -> Iterator[Cell]:
    for users, cached in points.items():
        planning = {scheme: _planning(scheme, users, cached) for scheme in SCHEMES}
        with placed(users, cached, *sizes, scheme=SCHEMES[0]) as site:
            for scheme in SCHEMES:
                if scheme != SCHEMES[0]:
                    site.place(scheme, cached)
                for size in sizes:
                    reports = site.rounds(ROUNDS, size=size, link_rate="100Mbit")
                    yield Cell(
                        scheme=scheme,
                        users=users,
                        cached=cached,
                        size=size,
                        packets=reports[0].subpackets,
                        packet_bytes=-(-size // reports[0].subpackets),
                        theory_bytes=reports[0].theory_bytes,
                        payload_bytes=[report.payload_bytes for report in reports],
                        link_bytes=[report.link_bytes for report in reports],
                        seconds=seconds_of(reports),
                        link_seconds=link_times(reports),
                        planning_seconds=planning[scheme],
                    )


def _planning(name: str, users: int, cached: int) -> dict[str, list[float]]:
    random = Random(1)
    runs = [_plan_twice(name, users, cached, random) for _ in range(ROUNDS)]
    return {step: [run[step] for run in runs] for step in runs[0]}


def _plan_twice(name: str, users: int, cached: int, random: Random) -> dict[str, float]:
    """The first plan is held meanwhile, as a server holds one, so that its shape is known."""
    demands = random.sample(range(1, users + 1), users)
    started = time.perf_counter()
    scheme = make_scheme(name, users, cached=cached)
    built = time.perf_counter()
    first = make_plan(scheme)
    planned = time.perf_counter()
    later = make_plan(scheme, demands)
    ended = time.perf_counter()
    assert later.transmissions == first.transmissions
    return {"build": built - started, "first": planned - built, "later": ended - planned}
