"""`codedcache rates`"""

import csv
import json
import sys
from fractions import Fraction
from typing import Annotated

from typer import Option

from codedcache_emulator.commands import options


def rates(
    users: options.Users = None,
    files: options.Files = None,
    access: options.Access = None,
    as_csv: Annotated[bool, Option("--csv", help="Print a row for each curve and memory.")] = False,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Print every scheme's and bound's exact rate, with its packets a file."""
    from codedcache import InputError, limits, rate_table
    from codedcache.options.resolving import EXAMPLE_USERS
    from codedcache_emulator.display import terminal
    from codedcache_emulator.lab import inputs

    if as_csv and as_json:
        raise InputError("Give --csv or --json, not both.")
    users = EXAMPLE_USERS if users is None else users
    access = 1 if access is None else access
    points = rate_table(users, access)
    files = users if files is None else files
    limits.require_files(files)
    inputs.require_plot(plot)
    if plot:
        from codedcache_emulator.display.plots import plot_rates

        plot_rates(plot, users, files, access)
    rows = [
        {
            "curve": point.curve,
            "cached": point.cached,
            "memory": str(Fraction(point.cached * files, users)),
            "rate": str(point.rate),
            "rate_decimal": float(point.rate),
            "packets": point.packets,
        }
        for point in points
    ]
    system = {"users": users, "files": files, "access": access}
    if as_json:
        print(json.dumps({**system, "rates": rows}))
    elif as_csv:
        writer = csv.DictWriter(sys.stdout, [*system, *rows[0]], lineterminator="\n")
        writer.writeheader()
        writer.writerows(system | row for row in rows)
    else:
        terminal.rates(points, users, files, access)
