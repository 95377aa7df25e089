"""`codedcache demo`"""

import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from codedcache_emulator.commands import options


def demo(
    users: options.Users = None,
    files: options.Files = None,
    cached: options.Cached = None,
    memory: options.Memory = None,
    access: options.Access = None,
    scheme: options.SchemeName = None,
    pda: options.Pda = None,
    demands: options.Demands = None,
    library: options.Library = None,
    file_size: Annotated[
        str | None,
        Option(metavar="SIZE", help="Of random files. [default: 4MiB, less for large K and N]"),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Keep user k's file at DIR/user-k/NAME.")
    ] = None,
    transport: options.Transport = None,
    link_rate: options.LinkRate = None,
    loss: options.Loss = None,
    burst: options.Burst = None,
    seed: options.Seed = None,
    compare: options.Compare = None,
    processes: options.Processes = None,
    dashboard: Annotated[
        bool, Option("--dashboard", help="Keep the cluster up, and print its dashboard's address.")
    ] = False,
    port: Annotated[int, Option(metavar="N", help="The server's port; 0 takes a free one.")] = 0,
    as_json: options.Json = False,
) -> None:
    """Run a server and K client processes here, and measure one delivery."""
    from codedcache import InputError, limits, make_plan
    from codedcache.support.units import parse_size
    from codedcache_emulator.lab import delivering, experiment, inputs, process
    from codedcache_emulator.lab.cluster import ClusterSpec, local_cluster

    choice = inputs.choose(users, cached, memory, access, scheme, pda)
    link = inputs.round_options(
        loss=loss, transport=transport, link_rate=link_rate, burst=burst, seed=seed
    )
    if library and file_size:
        raise InputError("Give --library or --file-size, not both.")
    if files is not None:
        limits.require_files(files)
    size = 0
    if library:
        sizes = experiment.library_sizes(library, files)
    else:
        files = files or choice.users
        size = (
            parse_size(file_size) if file_size else experiment.usual_file_size(choice.users, files)
        )
        sizes = dict.fromkeys(inputs.sample_names(files), size)
    names = {name: number for number, name in enumerate(sizes, 1)}
    chosen = choice.scheme(len(names))
    experiment.require_room(chosen, list(sizes.values()))
    wanted = inputs.parse_demands(demands, choice.users, names)
    if choice.plugins:
        # A mistake in someone's own scheme should show before any process starts.
        make_plan(chosen, wanted)
    if out:
        inputs.require_folder(out)
    choice.mention_surprises(chosen, len(names))

    process.prepare(log=False)
    spec = ClusterSpec(
        choice=choice,
        files=len(names),
        library=library,
        file_size=size,
        seed=1 if seed is None else seed,
        out=out,
        processes=processes,
        port=port,
    )
    with ExitStack() as running:
        with delivering.meter(quiet=as_json) as progress:
            progress.update(f"Starting a server and {choice.users} clients")
            cluster = running.enter_context(local_cluster(spec))
            also_uncoded = not as_json if compare is None else compare
            result = experiment.run(cluster, wanted, link, progress, compare=also_uncoded)
        result.present(as_json=as_json)
        if dashboard:
            invitation = f"\nThe dashboard is at {cluster.url}/ until you press Ctrl-C."
            print(invitation, file=sys.stderr if as_json else sys.stdout, flush=True)
            with suppress(KeyboardInterrupt):
                cluster.wait_for_server()
    raise Exit(0 if result.ok else 1)
