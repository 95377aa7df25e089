"""Measured points on theory's curves."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import cycle
from pathlib import Path
from statistics import median

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from codedcache import rate_table
from codedcache.support.units import format_size
from codedcache_emulator.display.plots import COLUMN_INCHES, STYLES, drawing
from codedcache_emulator.sweeps.grid import Run
from codedcache_emulator.sweeps.table import Table, number

_CURVES = {"cyclic": "fewest", "paper": "theorem1", "man": "man", "uncoded": "uncoded"}


def _share(run: Run) -> float:
    return float(run.memory / run.files)


def _grouped(runs: Sequence[Run], key: Callable[[Run], str]) -> dict[str, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return groups


def plot_sweep(path: Path, runs: Sequence[Run], table: Table) -> None:
    """Against memory where that varies for some K, and otherwise against K."""
    by_memory = len({(run.users, run.memory) for run in runs}) > len({run.users for run in runs})
    by_memory = by_memory or len({run.users for run in runs}) == 1
    one_share = len({_share(run) for run in runs}) == 1
    settings = [run.settings for run in runs]
    varying = {name for name in settings[0] if len({one[name] for one in settings}) > 1}

    def panel(run: Run) -> str:
        fixed = f"$M/N$ = {run.memory / run.files}, " if one_share else ""
        fixed = f"$K$ = {run.users}, " if by_memory else fixed
        return f"{fixed}$L$ = {run.access}, {format_size(run.file_size)}"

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
    legend: dict[str, Artist] = {}
    with drawing(path, 2 * COLUMN_INCHES, 0.9 + 1.6 * len(panels)) as figure:
        rows = figure.subplots(len(panels), 2, squeeze=False)
        for (title, own), (left, right) in zip(panels.items(), rows, strict=True):
            place = _share if by_memory else lambda run: float(run.users)
            for scheme, same in _grouped(own, lambda run: run.scheme).items():
                _theory(left, scheme, same, by_memory)
            for label, same in _grouped(own, series).items():
                colour = STYLES[_CURVES.get(same[0].scheme, "reddy_karamchandani")]["color"]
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
            legend |= {
                label: line for line, label in zip(*left.get_legend_handles_labels(), strict=True)
            }
        figure.legend(
            legend.values(), legend, loc="outside upper center", ncols=min(4, len(legend))
        )


def _scale(axes: Axes, by_memory: bool) -> None:
    if not by_memory:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if 0 < 20 * axes.dataLim.ymin < axes.dataLim.ymax and not by_memory:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator())
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(bottom=0)


def _theory(axes: Axes, scheme: str, runs: list[Run], by_memory: bool) -> None:
    if scheme not in _CURVES:
        return

    def curve(run: Run) -> tuple[list[float], list[float]]:
        points = [one for one in rate_table(run.users, run.access) if one.curve == _CURVES[scheme]]
        return [one.cached / run.users for one in points], [float(one.rate) for one in points]

    xs, ys = curve(runs[0])
    if not by_memory:
        rates = {float(run.users): float(np.interp(_share(run), *curve(run))) for run in runs}
        xs, ys = sorted(rates), [rates[users] for users in sorted(rates)]
    axes.plot(xs, ys, label=f"{scheme}, theory", **STYLES[_CURVES[scheme]])
