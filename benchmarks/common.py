"""What the benchmarks share."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import NamedTuple

from codedcache.protocol.reports import RoundReport
from tests.harness import Site

MIB = 1 << 20
REPEATS = 5


class Figure(NamedTuple):
    what: str
    value: float
    detail: str = ""
    lowest: float | None = None
    highest: float | None = None

    @property
    def holds(self) -> bool:
        return (self.lowest or 0) <= self.value <= (self.highest or self.value)

    def __str__(self) -> str:
        bounds = [
            f"{sign} {limit}" for sign, limit in (("≥", self.lowest), ("≤", self.highest)) if limit
        ]
        verdict = f"[{', '.join(bounds)}: {'met' if self.holds else 'MISSED'}]" if bounds else ""
        return f"{self.what}: {self.value:.4f} {verdict} {self.detail}"


@contextmanager
def scratch_site() -> Iterator[Site]:
    with tempfile.TemporaryDirectory() as folder:
        site = Site(Path(folder))
        try:
            yield site
        finally:
            with redirect_stdout(None):
                site.close()


@contextmanager
def placed(users: int, cached: int, size: int) -> Iterator[Site]:
    """A server with K random files, and K client processes with full caches."""
    with scratch_site() as site:
        site.serve("-K", users, "-i", cached, "--sample-size", size)
        for user in range(1, users + 1):
            site.client(user)
        assert site.operator.placement(wait=3600).ready
        yield site


def deliver(site: Site, **options: object) -> RoundReport:
    """One round, with nothing left over from earlier ones for the disk to write or replace."""
    shutil.rmtree(site.out, ignore_errors=True)
    os.sync()
    report = site.operator.run_round(**options)
    assert report.ok, report
    return report


def median_round(site: Site, repeats: int = REPEATS, **options: object) -> RoundReport:
    reports = [deliver(site, **options) for _ in range(repeats)]
    return sorted(reports, key=lambda report: report.delivery_seconds)[repeats // 2]
