"""`codedcache sweep`"""

from fractions import Fraction
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from codedcache.protocol.reports import PlacementRequest
from codedcache_emulator.commands import options
from codedcache_emulator.commands.groups import Given, Group, expanded

# A sweep words these in its own way. Any other option of a scheme becomes an axis by itself.
_FURTHER = Group(
    PlacementRequest,
    without=(
        "scheme",
        "users",
        "cached",
        "memory",
        "access",
        *(name for name in PlacementRequest.model_fields if name.startswith("pda")),
    ),
    as_lists=True,
)


def _list(*names: str, help: str) -> Any:
    return Option(*names, metavar="LIST", help=help)


@expanded
def sweep(
    *,
    users: Annotated[str, _list("-K", "--users", help="Users.")] = "6",
    files: options.Files = None,
    cached: Annotated[str | None, _list("-i", "--cached", help="Packets in a cache.")] = None,
    memory: Annotated[str | None, _list("-M", "--memory", help="Memory in files.")] = None,
    fraction: Annotated[str | None, _list(help="Memory as M/N. [default: every i]")] = None,
    access: Annotated[str, _list("-L", "--access", help="Caches that each user reads.")] = "1",
    scheme: Annotated[str, _list(help="Schemes.")] = "cyclic,uncoded",
    further: Annotated[Given, _FURTHER],
    file_size: Annotated[str, _list(help="Sizes.")] = "1MiB",
    demand_model: Annotated[str, _list(help="distinct, uniform, zipf or zipf:S.")] = "distinct",
    loss: Annotated[str, _list(help="Frames that each user loses.")] = "0",
    link_rate: Annotated[str | None, _list(help="Rates. [default: unpaced]")] = None,
    transport: Annotated[str, _list(help="http, multicast or both.")] = "http",
    burst: options.Burst = None,
    seed: Annotated[int, Option(metavar="N", help="Of the first repeat; each adds 1.")] = 1,
    repeats: Annotated[int, Option(metavar="N", min=1, max=1000, help="Runs of each point.")] = 1,
    processes: options.Processes = None,
    csv: Annotated[Path, Option("--csv", metavar="FILE", help="Results.")] = Path("sweep.csv"),
    plot: options.Plot = None,
) -> None:
    """Measure real clusters over a grid. Run it again to resume.

    A LIST has commas, and one of numbers may hold ranges: 4..16:2 is from 4 to 16 in steps of 2.
    """
    from codedcache import CodedCacheError, InputError, limits
    from codedcache.schemes.registry import FAMILIES, find_family
    from codedcache.support.units import counted, parse_size
    from codedcache_emulator.display import terminal
    from codedcache_emulator.display.progress import meter
    from codedcache_emulator.lab import inputs, process
    from codedcache_emulator.sweeps import grid, running
    from codedcache_emulator.sweeps.table import Table, locked

    if sum(one is not None for one in (cached, memory, fraction)) > 1:
        raise InputError("Give just one of --cached, --memory and --fraction.")
    if memory and "%" in memory:
        raise InputError("Give a percentage of the library with --fraction, not --memory.")
    specs = [inputs.scheme_spec(scheme=name) for name in grid.values(scheme, str)]
    schemes = {spec.request.scheme: spec for spec in specs}
    for name, spec in schemes.items():
        find_family(name, {**FAMILIES, **spec.plugins})
    sizes = grid.values(file_size, parse_size)
    common_axes: list[list[Any]] = [
        grid.values(transport, str),
        grid.values(
            link_rate or "unpaced", lambda rate: inputs.round_options(link_rate=rate).link_rate
        ),
        [float(one) for one in grid.numbers(loss)],
        [1.0 if burst is None else burst],
        grid.values(demand_model, grid.demand_model),
        [*range(seed, seed + repeats)],
        grid.combinations(further),
    ]

    def memories(k: int, n: int, reach: int) -> list[Fraction]:
        limits.require_users(k)
        limits.require_between("The caches that a user reads (L)", reach, 1, limits.MAX_USERS)
        limits.require_files(n)
        if memory or fraction:
            return (
                grid.numbers(memory)
                if memory
                else [n * one for one in grid.numbers(fraction or "")]
            )
        points = grid.whole_numbers(cached) if cached else range(-(-k // reach) + 1)
        return [Fraction(point * n, k) for point in points]

    if cached:
        limits.require_cache_point(max(grid.whole_numbers(users)), min(grid.whole_numbers(cached)))
    runs: list[grid.Run] = []
    for k, reach in product(grid.whole_numbers(users), grid.whole_numbers(access)):
        n = k if files is None else files
        axes: list[list[Any]] = [sizes, list(schemes), memories(k, n, reach), *common_axes]
        limits.require_between(
            "The number of runs", len(runs) + prod(map(len, axes)), 1, grid.MAX_RUNS
        )
        runs += [grid.Run(k, n, reach, *rest) for rest in product(*axes)]
    inputs.require_plot(plot)
    runs = running.possible(runs, schemes)

    inputs.require_writable(csv)
    process.prepare(log=False)
    with locked(csv):
        table = Table(csv)
        running.require_same_plugins(runs, schemes, table)
        earlier = sum(map(table.succeeded, runs))
        with meter(quiet=False) as progress:
            running.carry_out(runs, schemes, table, progress, processes)
    good = [run for run in runs if table.succeeded(run)]
    terminal.say(f"{csv} has {counted(len(good), 'run')} of this sweep, {len(good) - earlier} new.")
    if plot and good:
        from codedcache_emulator.sweeps.figure import plot_sweep

        plot_sweep(plot, good, table)
    if len(good) < len(runs):
        raise CodedCacheError(
            f"{counted(len(runs) - len(good), 'run')} failed; the same command tries again."
        )
