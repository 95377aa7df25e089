"""Carries out a sweep's runs on real clusters."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import groupby

from codedcache.errors import InputError
from codedcache.model.plan import make_plan
from codedcache.protocol.messages import build
from codedcache.protocol.reports import PlacementRequest, RoundOptions
from codedcache_emulator.display import terminal
from codedcache_emulator.display.progress import Meter
from codedcache_emulator.lab import experiment
from codedcache_emulator.lab.cluster import ClusterSpec, local_cluster
from codedcache_emulator.lab.inputs import SchemeSpec
from codedcache_emulator.sweeps.grid import Further, Run
from codedcache_emulator.sweeps.table import Table


def _spec(run: Run, schemes: Mapping[str, SchemeSpec]) -> SchemeSpec:
    request = build(
        PlacementRequest,
        scheme=run.scheme,
        users=run.users,
        memory=str(run.memory),
        access=run.access,
        **dict(run.further),
    )
    return SchemeSpec(request, schemes[run.scheme].plugins, schemes[run.scheme].scheme_option)


def _options(run: Run) -> RoundOptions:
    return build(
        RoundOptions,
        **{
            name: getattr(run, name) for name in ("transport", "link_rate", "loss", "burst", "seed")
        },
    )


def _worded(further: Further) -> str:
    return "".join(f", {name} = {value}" for name, value in further)


def possible(runs: Sequence[Run], schemes: Mapping[str, SchemeSpec]) -> list[Run]:
    """A grid may have impossible corners, such as MAN with L = 2. Each is named and left out."""
    reasons: dict[str, str] = {}

    @cache
    def allows(request: PlacementRequest, files: int, file_size: int, further: Further) -> bool:
        try:
            spec = SchemeSpec(request, schemes[request.scheme].plugins, "")
            experiment.require_room(spec.make(files), [file_size] * files)
        except InputError as error:
            where = f"K = {request.users}, M = {request.memory}, L = {request.access}"
            where += _worded(further)
            reasons[f"{request.scheme} at {where}"] = str(error)
            return False
        return True

    for run in runs:
        _options(run)
    kept = [
        run
        for run in runs
        if allows(_spec(run, schemes).request, run.files, run.file_size, run.further)
    ]
    if not kept:
        raise InputError(next(iter(reasons.values())))
    for where, reason in reasons.items():
        terminal.console(stderr=True).print(f"Left out {where}: {reason}", soft_wrap=True)
    return kept


def require_same_plugins(
    runs: Sequence[Run], schemes: Mapping[str, SchemeSpec], table: Table
) -> None:
    """Someone's own scheme may have been edited since its rows were measured."""
    for run in runs:
        if schemes[run.scheme].plugins:
            plan = make_plan(_spec(run, schemes).make(run.files), run.demands())
            if table.succeeded(run) and not table.agrees_with(run, plan):
                raise InputError(
                    f"The scheme {run.scheme} has changed since its rows were measured;"
                    " give it a new name, or give another --csv."
                )


def carry_out(
    runs: Sequence[Run],
    schemes: Mapping[str, SchemeSpec],
    table: Table,
    progress: Meter,
    processes: int | None,
) -> None:
    def cluster_of(run: Run) -> tuple[object, ...]:
        # A server knows only the plug-in that it was started with.
        return run.users, run.files, run.access, run.file_size, list(schemes[run.scheme].plugins)

    waiting = [run for run in runs if not table.succeeded(run)]
    done = len(runs) - len(waiting)
    for _, group in groupby(waiting, cluster_of):
        batch = list(group)
        spec = _spec(batch[0], schemes)
        cluster_spec = ClusterSpec(
            scheme=spec, files=batch[0].files, file_size=batch[0].file_size, processes=processes
        )
        with local_cluster(cluster_spec) as cluster:
            for run in batch:
                what = f"{run.scheme}, K = {run.users}, M = {run.memory}"
                what += f", L = {run.access}" if run.access > 1 else ""
                what += _worded(run.further)
                progress.update(f"Run {done + 1} of {len(runs)}: {what}", done, len(runs))
                if spec != (spec := _spec(run, schemes)):
                    cluster.operator.place(spans=0, **spec.request.model_dump(exclude_unset=True))
                table.add(run, experiment.run(cluster, run.demands(), _options(run), Meter()))
                done += 1
