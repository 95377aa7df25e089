"""Measured points on theory's curves."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from pathlib import Path
from statistics import median

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from codedcache.schemes import costs
from codedcache.support.units import size_as_typed
from codedcache_emulator.display.plots import COLUMN_INCHES, add_legend, drawing, style_of
from codedcache_emulator.sweeps.grid import Run
from codedcache_emulator.sweeps.table import Table, number


def _share(run: Run) -> float:
    return float(run.memory_used / run.files)


def _grouped(runs: Sequence[Run], key: Callable[[Run], str]) -> dict[str, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return groups


def plot_sweep(path: Path, runs: Sequence[Run], table: Table, sizes: Mapping[int, str]) -> None:
    """Against memory where that varies for some K, and else against K. `sizes` are as typed."""
    by_memory = len({(run.users, run.memory) for run in runs}) > len({run.users for run in runs})
    by_memory = by_memory or len({run.users for run in runs}) == 1
    one_share = len({_share(run) for run in runs}) == 1
    settings = [run.settings for run in runs]
    names = {name for one in settings for name in one}
    varying = {name for name in names if len({one[name] for one in settings if name in one}) > 1}

    def panel(run: Run) -> str:
        fixed = f"$M/N$ = {run.memory_used / run.files}, " if one_share else ""
        fixed = f"$K$ = {run.users}, " if by_memory else fixed
        return f"{fixed}$L$ = {run.access}, {size_as_typed(sizes[run.file_size])}"

    def series(run: Run) -> str:
        rate = f"{run.link_rate / 1e6:g} Mbit/s" if run.link_rate else "unpaced"
        traits = {
            "demand_model": run.demand_model,
            "loss": f"{run.loss:.0%} loss",
            "transport": run.transport,
            "link_rate": rate,
            **{name: f"{name} {value}".replace("$", r"\$") for name, value in run.further},
        }
        return ", ".join([run.scheme, *(text for name, text in traits.items() if name in varying)])

    markers = dict(zip(_grouped(runs, series), cycle("os^Dv<>Pp*X")))
    panels = _grouped(runs, panel)
    with drawing(path, 2 * COLUMN_INCHES, 0.9 + 1.6 * len(panels)) as figure:
        rows = figure.subplots(len(panels), 2, squeeze=False)
        for (title, own), (left, right) in zip(panels.items(), rows, strict=True):
            place = _share if by_memory else lambda run: float(run.users)
            for scheme, same in _grouped(own, lambda run: run.scheme).items():
                _theory(left, scheme, same, by_memory)
            for label, same in _grouped(own, series).items():
                colour = style_of(same[0].scheme)["color"]
                figures = [(place(run), table.rows[run.key], run.file_size or 1) for run in same]
                sent = [(x, number(row, "link_bytes") / size) for x, row, size in figures]
                timed = [(x, number(row, "delivery_seconds")) for x, row, _ in figures]
                for axes, points in ((left, sent), (right, timed)):
                    axes.plot(
                        *zip(*points, strict=True),
                        markers[label],
                        color=colour,
                        fillstyle="none",
                        markersize=4,
                        label=label,
                    )
                places = sorted({x for x, _ in timed})
                middles = [median(y for x, y in timed if x == at) for at in places]
                right.plot(places, middles, color=colour, linewidth=0.5)
            for axes, label in ((left, "link bytes ÷ file size"), (right, "delivery (s)")):
                axes.set(
                    title=title, ylabel=label, xlabel="memory $M/N$" if by_memory else "users $K$"
                )
                _scale(axes, by_memory)
        add_legend(figure, 4 if max(map(len, markers)) < 20 else 2)


def _scale(axes: Axes, by_memory: bool) -> None:
    if not by_memory:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if 0 < 20 * axes.dataLim.ymin < axes.dataLim.ymax and not by_memory:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator())
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(0, 1.08 * axes.dataLim.ymax or None)


def _theory(axes: Axes, scheme: str, runs: list[Run], by_memory: bool) -> None:
    """For distinct demands, where the scheme has a formula and all its runs the same groups."""
    further = {run.further for run in runs}
    options = dict(further.pop())
    groups = options.pop("groups", 1)
    if scheme not in costs.WITH_FORMULAS or further or options or not isinstance(groups, int):
        return

    def points(run: Run) -> list[costs.Point]:
        return costs.costs_of(scheme, run.users, run.files, run.access, groups)

    if not all(map(points, runs)):
        return
    spots = {float(one.fraction): float(one.rate) for one in points(runs[0])}
    if not by_memory:
        mixes = {run.users: costs.between(points(run), run.memory / run.files) for run in runs}
        spots = {users: float(mix.rate) for users, mix in sorted(mixes.items())}
    axes.plot(list(spots), list(spots.values()), label=f"{scheme}, theory", **style_of(scheme))
