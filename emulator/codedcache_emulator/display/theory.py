"""Figures of what theory predicts."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import groupby
from math import log10
from pathlib import Path

from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from codedcache.model.formulas import cut_set_rate
from codedcache.schemes.comparing import Comparison, Cost
from codedcache.schemes.curves import rate_table
from codedcache.schemes.registry import FAMILIES
from codedcache_emulator.display.plots import COLUMN_INCHES, add_legend, drawing, style_of

_BOUNDS = {"cut_set": "cut-set bound", "floor": "floor of cyclic placement"}
_BOUND_STEPS = 100
_REPEATS = "\nonly yma, cfl, best and cut-set allow for $N < K$"


def _by_curve(costs: Sequence[Cost]) -> dict[str, list[Cost]]:
    return {name: list(own) for name, own in groupby(costs, lambda one: one.curve)}


def _in_powers(axis: Axis) -> None:
    """Counts are drawn as logarithms, since MAN's soon passes what a float can hold."""
    axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axis.set_major_formatter("$10^{{{x:g}}}$")


def _bound(users: int, files: int, access: int) -> dict[float, float]:
    """Rate by memory. The cut-set bound bends between points, so their chords are no bound."""
    if access > 1:
        points = (one for one in rate_table(users, access, files) if one.curve == "floor")
        return {one.cached * files / users: float(one.rate) for one in points}
    memories = (files * Fraction(at, _BOUND_STEPS) ** 2 for at in range(_BOUND_STEPS + 1))
    return {float(one): float(cut_set_rate(users, files, one)) for one in memories}


def plot_rates(path: Path, comparison: Comparison, costs: Sequence[Cost]) -> None:
    """A few curves, or those that were asked for beside the default scheme and a bound."""
    users, files, access, *_ = comparison
    usual = ["uncoded", "cyclic", "window", "man" if access == 1 else "reddy"]
    plain = comparison._replace(groups=None)
    curves = {name: plain.curve(name, FAMILIES[name]) for name in usual[: 2 if costs else None]}
    curves |= _by_curve(costs)
    bound = "cut_set" if access == 1 else "floor"
    with drawing(path, COLUMN_INCHES, 4.4 + len(curves) / 12) as figure:
        rates, packets = figure.subplots(2, height_ratios=(3, 2), sharex=True)
        for name, own in curves.items():
            memories = [float(one.fraction * files) for one in own]
            style = style_of(name, marked=True)
            marks: list[int] | None = None if len(own) < 4 or name not in FAMILIES else []
            rates.plot(
                memories, [float(one.rate) for one in own], label=name, markevery=marks, **style
            )
            # Memory sharing adds the packets of its two points, so no line runs between them.
            style.update(linestyle="none", markevery=max(1, len(own) // 24))
            packets.plot(memories, [log10(one.packets) for one in own], **style)
        spots = _bound(users, files, access).items()
        rates.plot(*zip(*spots, strict=True), label=_BOUNDS[bound], **style_of(bound))
        title = f"$K$ = {users}, $N$ = {files}, $L$ = {access}"
        title += _REPEATS * (files < users)
        rates.set(ylabel="rate $R$ (files)", xlim=0, ylim=0, title=title)
        packets.set(xlabel="memory $M$ (files)", ylabel="packets a file")
        packets.update_datalim([(0, 0), (0, 1)])
        packets.autoscale_view(scalex=False)
        _in_powers(packets.yaxis)
        add_legend(figure, 3 if access == 1 else 2)


def plot_frontier(
    path: Path, comparison: Comparison, fraction: Fraction, costs: Sequence[Cost]
) -> None:
    users, files, access, *_ = comparison
    curves = _by_curve(costs)
    steps = [(log10(one.packets), float(one.rate)) for one in curves.pop("best", [])]
    widest = max(1.0, *(log10(one.packets) for one in costs))
    with drawing(path, 1.6 * COLUMN_INCHES, 3.7) as figure:
        axes = figure.subplots()
        if steps:
            corners = zip(*steps, (widest, steps[-1][1]), strict=True)
            colour = style_of("best")["color"]
            axes.step(*corners, where="post", color=colour, label="frontier (best)")
        for name, own in curves.items():
            spots = ((log10(one.packets), float(one.rate)) for one in own)
            style = style_of(name, marked=True)
            style.update(linestyle="none", markersize=5)
            axes.plot(*zip(*spots, strict=True), label=name, **style)
        if access == 1:
            floor = float(cut_set_rate(users, files, fraction * files))
            axes.axhline(floor, label=_BOUNDS["cut_set"], **style_of("cut_set"))
        title = f"$K$ = {users}, $N$ = {files}, $M$ = {fraction * files}"
        title += f", $L$ = {access}" if access > 1 else "; each scheme whole and in groups"
        title += _REPEATS * (files < users)
        axes.set(xlabel="packets a file", ylabel="rate $R$ (files)", ylim=0, title=title)
        _in_powers(axes.xaxis)
        add_legend(figure, 4)
