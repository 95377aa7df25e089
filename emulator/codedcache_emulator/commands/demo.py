"""`codedcache demo`"""

import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from codedcache.protocol.reports import RoundOptions
from codedcache_emulator.commands import options
from codedcache_emulator.commands.groups import Given, Group, expanded


@expanded
def demo(
    *,
    placing: options.SchemeGroup,
    files: options.Files = None,
    demands: options.Demands = None,
    library: options.Library = None,
    file_size: Annotated[
        str | None,
        Option(metavar="SIZE", help="Of random files. [default: 4MiB, less for large K and N]"),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Keep user k's file at DIR/user-k/NAME.")
    ] = None,
    link: Annotated[Given, Group(RoundOptions, without=("deadline", "patience"))],
    compare: options.Compare = None,
    processes: options.Processes = None,
    dashboard: Annotated[
        bool, Option("--dashboard", help="Keep the cluster up, and print its dashboard's address.")
    ] = False,
    port: options.FreePort = 0,
    as_json: options.Json = False,
) -> None:
    """Run a server and K client processes here, and measure one delivery."""
    from codedcache import InputError, limits, make_plan
    from codedcache.options.resolving import Catalogue
    from codedcache.support.units import parse_size
    from codedcache_emulator.display.progress import meter
    from codedcache_emulator.lab import experiment, inputs, process
    from codedcache_emulator.lab.cluster import ClusterSpec, local_cluster

    spec = inputs.scheme_spec(**placing)
    link_options = inputs.round_options(**link)
    if library and file_size:
        raise InputError("Give --library or --file-size, not both.")
    if files is not None:
        limits.require_files(files)
    size = 0
    if library:
        catalogue = experiment.catalogue_of(library, files)
    else:
        files = spec.files(files)
        size = parse_size(file_size) if file_size else experiment.usual_file_size(spec.users, files)
        catalogue = Catalogue.of_samples(files, size)
    names = catalogue.names
    chosen = spec.make(catalogue)
    experiment.require_room(chosen, list(catalogue.sizes.values()))
    wanted = spec.demands(demands, catalogue, link.get("seed", 1))
    if spec.plugins:
        # A mistake in someone's own scheme should show before any process starts.
        make_plan(chosen, wanted)
    if out:
        inputs.require_folder(out)
    spec.mention_surprises(chosen, len(names))

    process.prepare(log=False)
    cluster_spec = ClusterSpec(
        scheme=spec,
        files=len(names),
        library=library,
        file_size=size,
        seed=link.get("seed", 1),
        out=out,
        processes=processes,
        port=port,
    )
    with ExitStack() as running:
        with meter(quiet=as_json) as progress:
            progress.update(f"Starting a server and {spec.users} clients")
            cluster = running.enter_context(local_cluster(cluster_spec))
            also_uncoded = not as_json if compare is None else compare
            result = experiment.run(cluster, wanted, link_options, progress, compare=also_uncoded)
        result.present(as_json=as_json)
        if dashboard:
            invitation = f"\nThe dashboard is at {cluster.url}/ until you press Ctrl-C."
            print(invitation, file=sys.stderr if as_json else sys.stdout, flush=True)
            with suppress(KeyboardInterrupt):
                cluster.wait_for_server()
    raise Exit(0 if result.ok else 1)
