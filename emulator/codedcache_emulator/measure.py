"""Running a round while showing progress, and presenting what it measured."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from codedcache.reports import PlacementStatus, RoundOptions, RoundReport
from codedcache_client import Operator
from codedcache_emulator import show


class Meter:
    """A progress bar on a terminal, and a line for each stage elsewhere. It uses standard error."""

    def __init__(self, progress: Progress | None = None, quiet: bool = True) -> None:
        self._progress, self._quiet = progress or Progress(disable=True), quiet
        self._task = self._progress.add_task("")
        self._stage = ""

    def update(self, stage: str, done: float = 0, total: float = 1) -> None:
        if stage != self._stage and self._progress.disable and not self._quiet:
            self._progress.console.print(f"{stage}…", soft_wrap=True)
        self._stage = stage
        self._progress.update(self._task, description=stage, completed=done, total=total or 1)

    def placing(self, status: PlacementStatus) -> None:
        sent = sum(min(member.placement_bytes, status.cache_bytes) for member in status.members)
        self.update("Filling the caches", sent, status.cache_bytes * status.users)


@contextmanager
def meter(*, quiet: bool) -> Iterator[Meter]:
    console = show.console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    progress = Progress(
        *columns,
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    if not progress.disable:
        progress.start()
    try:
        yield Meter(progress, quiet)
    finally:
        if not progress.disable:
            progress.stop()


def deliver(
    operator: Operator,
    demands: Sequence[int | None] | None,
    options: RoundOptions,
    progress: Meter,
    *,
    uncoded: bool = False,
) -> RoundReport:
    stage = "Delivering the same files uncoded" if uncoded else "Delivering"
    progress.update(stage)
    report = operator.start_round(
        demands, uncoded=uncoded, **options.model_dump(exclude_unset=True)
    )
    while not report.ended:
        progress.update(stage, report.payload_bytes, report.theory_bytes)
        report = operator.report(report.round, wait=max(0.25, len(report.users) / 200), page=0)
    return operator.report(report.round)


def baseline(
    operator: Operator, report: RoundReport, options: RoundOptions, progress: Meter, wanted: bool
) -> RoundReport | None:
    """The same demands delivered uncoded, if that is wanted and would tell anything."""
    if wanted and report.ok and report.scheme != "uncoded":
        return deliver(operator, report.demands, options, progress, uncoded=True)
    return None


class Measurement(NamedTuple):
    placement: PlacementStatus
    report: RoundReport
    uncoded: RoundReport | None
    digests: Mapping[int, str | None]
    """The SHA-256 of each user's file, where it has the right one."""
    pids: Mapping[int, int]

    @property
    def ok(self) -> bool:
        return (
            self.report.ok and all(self.digests.values()) and (not self.uncoded or self.uncoded.ok)
        )

    def present(self, *, as_json: bool) -> None:
        if as_json:
            print(json.dumps(self._document()), flush=True)
        else:
            self._show()
        if not self.ok:
            failed = self.report if not self.report.ok else self.uncoded or self.report
            details = (user.detail for user in failed.users if user.detail)
            cause = failed.error or next(details, "A delivered file is wrong or missing.")
            show.console(stderr=True).print(f"Error: {cause}", soft_wrap=True)

    def _document(self) -> dict[str, Any]:
        bulky = {"users", "codewords"}
        return {
            **self.report.model_dump(mode="json", exclude=bulky),
            "ok": self.ok,
            "placement_bytes": sum(member.placement_bytes for member in self.placement.members),
            "uncoded": self.uncoded and self.uncoded.model_dump(mode="json", exclude=bulky),
            "users": [
                {
                    **user.model_dump(mode="json"),
                    **({"pid": self.pids[user.user]} if self.pids else {}),
                    "sha256": self.digests[user.user],
                    "ok": self.digests[user.user] is not None,
                }
                for user in self.report.users
            ],
        }

    def _show(self) -> None:
        status, report = self.placement, self.report
        show.heading(
            status.scheme,
            status.users,
            status.files,
            status.memory,
            status.access,
            status.subpackets,
        )
        if report.note:
            show.say(report.note)
        show.placement(status.caches, status.subpackets, status.access)
        words = (
            [(term.file, term.packet, term.users) for term in word] for word in report.codewords
        )
        show.codewords(words, report.transmissions)
        show.outcomes(
            report, {user: bool(digest) for user, digest in self.digests.items()}, self.pids
        )
        show.costs(report, self.uncoded)
