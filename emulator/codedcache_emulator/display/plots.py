"""Figures of theory, sized for one column of a paper, and the style that all figures share."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from math import log10
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from codedcache.limits import MAX_USERS
from codedcache.schemes.curves import TITLES, rate_table
from codedcache_emulator.display.saving import save

COLUMN_INCHES = 3.5
# The dashes tell the curves apart in black and white too.
STYLES: dict[str, dict[str, Any]] = {
    "theorem1": {"color": "#7a3e9d", "linestyle": "--"},
    "theorem2": {"color": "#c08a00", "linestyle": (0, (1, 3)), "linewidth": 2.2},
    "fewest": {"color": "#0b5cad", "linestyle": "-"},
    "floor": {"color": "#000000", "linestyle": ":"},
    "man": {"color": "#1d7a4b", "linestyle": "-."},
    "uncoded": {"color": "#777777", "linestyle": (0, (8, 2))},
    "reddy_karamchandani": {"color": "#c2410c", "linestyle": (0, (4, 1, 1, 1, 1, 1))},
}
_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "lines.linewidth": 1.1,
    "axes.grid": True,
    "grid.color": "#e4e4e4",
    # Publishers refuse the Type 3 fonts that are the default.
    "pdf.fonttype": 42,
}


@contextmanager
def drawing(path: Path, width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        image = io.BytesIO()
        figure.savefig(image, format=path.suffix[1:].lower(), dpi=300 if height < 12 else 120)
    save(path, image.getvalue())


def plot_rates(path: Path, users: int, files: int, access: int) -> None:
    points = rate_table(users, access)
    with drawing(path, COLUMN_INCHES, 5.2) as figure:
        rates, packets = figure.subplots(2, height_ratios=(3, 2))
        for curve, title in TITLES.items():
            if own := [point for point in points if point.curve == curve]:
                memory = [point.cached * files / users for point in own]
                label = "fewest (default)" if curve == "fewest" else title
                rates.plot(
                    memory, [float(point.rate) for point in own], label=label, **STYLES[curve]
                )
        rates.set(xlabel="memory $M$ (files)", ylabel="rate $R$ (files)", xlim=0, ylim=0)
        rates.set_title(f"$K$ = {users}, $N$ = {files}, $L$ = {access}")
        rates.legend()

        last = min(MAX_USERS, max(20, 8 * access, users))
        counts = range(2 * access, last + 1, 2 * access * max(1, last // (40 * access)))
        halfway = [
            [one for one in rate_table(k, access) if one.cached == k // (2 * access)]
            for k in counts
        ]
        names = {
            "man": "MAN",
            "reddy_karamchandani": TITLES["reddy_karamchandani"],
            "fewest": "cyclic placement",
        }
        for curve, label in names.items():
            # Drawn as logarithms, since MAN's count soon passes what a float can hold.
            exponents = [log10(one.packets) for row in halfway for one in row if one.curve == curve]
            packets.plot(counts, exponents, label=label, marker=".", markersize=3, **STYLES[curve])
        packets.set(
            xlabel="users $K$", ylabel="packets a file", title="Each user sees half of the library"
        )
        for axis in (packets.xaxis, packets.yaxis):
            axis.set_major_locator(MaxNLocator(6, integer=True))
        packets.yaxis.set_major_formatter("$10^{{{x:g}}}$")
        packets.legend()
