"""MAN ÷ cyclic from the saved output of `when-man-wins`, and its plot."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median

from benchmarks.common import KB, MB
from benchmarks.results import ratios
from benchmarks.when_man_wins import Cell


def cells_in(saved: Mapping[str, dict]) -> list[Cell]:
    return [Cell(**row) for row in saved.get("when-man-wins", {}).get("rows", ())]


def size_name(size: int) -> str:
    return f"{size / MB:g} MB" if size >= MB else f"{size / KB:g} kB"


def man_over_cyclic(cells: Sequence[Cell], field: str) -> dict[str, dict[int, list[float]]]:
    """Each round's ratio, by K and i and then by file size."""
    cyclic = {(cell.users, cell.size): cell for cell in cells if cell.scheme == "cyclic"}
    found: dict[str, dict[int, list[float]]] = {}
    for cell in cells:
        if cell.scheme == "man":
            samples = ratios(getattr(cell, field), getattr(cyclic[cell.users, cell.size], field))
            found.setdefault(f"K = {cell.users}, i = {cell.cached}", {})[cell.size] = samples
    return found


def draw(cells: Sequence[Cell], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(10, 4.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    sizes = sorted({cell.size for cell in cells})
    titles = {"link_bytes": "Bytes on the link", "seconds": "Seconds to deliver"}
    for axes, (field, title) in zip(panels, titles.items(), strict=True):
        lines = man_over_cyclic(cells, field).items()
        for (label, by_size), marker in zip(lines, "osD^vP*X", strict=False):
            low, middle, high = ([*map(pick, by_size.values())] for pick in (min, median, max))
            (line,) = axes.plot(list(by_size), middle, marker=marker, label=label)
            axes.vlines(list(by_size), low, high, color=line.get_color(), alpha=0.5)
        axes.axhline(1, color="black", linewidth=1)
        axes.set(xscale="log", yscale="log", title=title, xlabel="file size")
        axes.set_xticks(sizes, map(size_name, sizes))
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("MAN ÷ cyclic (below 1, MAN wins)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle("Measured on 100 Mbit/s: medians, with bars for the range")
    figure.savefig(path, dpi=130)
