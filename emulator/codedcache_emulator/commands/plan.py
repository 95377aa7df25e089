"""`codedcache plan`"""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from codedcache_emulator.commands import options
from codedcache_emulator.commands.groups import expanded


@expanded
def plan(
    placing: options.SchemeGroup,
    files: options.Files = None,
    demands: options.Demands = None,
    write_pda: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also write the scheme as an array: LaTeX if .tex, else CSV."),
    ] = None,
    everything: Annotated[bool, Option("--all", help="Show every row of long tables.")] = False,
    as_json: options.Json = False,
) -> None:
    """Print a placement and its codewords. Nothing is sent."""
    from codedcache import limits, make_plan
    from codedcache.arrays import writing
    from codedcache.model.plan import arrays_of
    from codedcache.support.vectors import runs_of
    from codedcache_emulator.display import terminal
    from codedcache_emulator.display.saving import save
    from codedcache_emulator.lab import inputs

    spec = inputs.scheme_spec(**placing)
    files = spec.users if files is None else files
    limits.require_files(files)
    chosen = spec.make(files)
    placement = chosen.placement
    wanted = inputs.parse_demands(demands, placement.users, inputs.sample_names(files))
    made = make_plan(chosen, wanted)
    held = placement.cached_fraction * files
    if write_pda:
        array = writing.write_pda(chosen, "latex" if write_pda.suffix.lower() == ".tex" else "csv")
        inputs.require_folder(write_pda.parent)
        save(write_pda, array.encode())

    spec.mention_surprises(chosen, files)
    if as_json:
        document = {
            "scheme": chosen.name,
            "note": made.note,
            "users": placement.users,
            "files": files,
            "access": placement.access,
            "memory": str(held),
            "demands": wanted,
            "subpackets": placement.packets,
            "transmissions": made.transmissions,
            "rate": str(made.rate),
            "caches": placement.caches,
            "codewords": [[term._asdict() for term in word] for word in arrays_of(made)],
        }
        print(json.dumps(document))
        return

    rows = None if everything else terminal.ROWS
    terminal.heading(chosen.name, placement.users, files, held, placement.access, placement.packets)
    if made.note:
        terminal.say(made.note)
    terminal.placement(
        [[(a, b) for a, b in runs_of(one, 1)[:rows].tolist()] for one in placement.held],
        placement.packets,
        placement.access,
        rows,
    )
    words = (
        [(*term, gainers) for term, gainers in zip(word, receivers, strict=True)]
        for word, receivers in zip(arrays_of(made), made.receivers(), strict=True)
    )
    terminal.codewords(words, made.transmissions, rows, "; --all shows them")
    terminal.console().print()
    terminal.say(f"Transmissions: {made.transmissions:,}. Rate: {made.rate} (in files sent).")
