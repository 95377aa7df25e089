"""Running a round while showing progress."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from codedcache.errors import CodedCacheError
from codedcache.protocol.reports import PlacementStatus, RoundOptions, RoundReport
from codedcache_client import Operator
from codedcache_emulator.display import terminal

_CANCEL_SECONDS = 2.0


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
    console = terminal.console(stderr=True)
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
    try:
        while not report.ended:
            progress.update(stage, report.payload_bytes, report.theory_bytes)
            report = operator.report(report.round, wait=max(0.25, len(report.users) / 200), page=0)
    except (KeyboardInterrupt, SystemExit):
        # Otherwise the round would keep the link of a server that outlives this command.
        cancelling = threading.Thread(target=_cancel, args=(operator, report.round), daemon=True)
        cancelling.start()
        cancelling.join(_CANCEL_SECONDS)
        raise
    return operator.report(report.round)


def _cancel(operator: Operator, number: int) -> None:
    with suppress(CodedCacheError):
        operator.cancel_round(number)


def baseline(
    operator: Operator, report: RoundReport, options: RoundOptions, progress: Meter, wanted: bool
) -> RoundReport | None:
    """The same demands delivered uncoded, if that is wanted and would tell anything."""
    if wanted and report.ok and report.scheme != "uncoded":
        return deliver(operator, report.demands, options, progress, uncoded=True)
    return None
