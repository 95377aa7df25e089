"""Tables of rates, for people at a terminal."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import groupby

from codedcache.schemes.comparing import Cost
from codedcache.schemes.curves import TITLES, RatePoint
from codedcache_emulator.display.terminal import console, say, section, table

FEW_FILES = (
    "With N < K some demands must repeat. The rates of yma, cfl, best and the cut-set bound allow"
    " for that. The other formulas do not, so those schemes may send less; `plan` shows how much."
)


def _count(packets: int) -> str:
    return f"{packets:,}" if packets < 10**9 else f"{Decimal(packets):.2e}"


def curves(points: Sequence[RatePoint], users: int, files: int, access: int) -> None:
    """A point that is missing, as past a packet budget, leaves its cell empty."""
    present = [curve for curve in TITLES if any(point.curve == curve for point in points)]
    cell: Callable[[RatePoint], str]
    for title, shown, cell in (
        ("Rate, in files sent", present, lambda point: str(point.rate)),
        (
            "Packets a file",
            [one for one in present if one != "cut_set"],
            lambda p: _count(p.packets),
        ),
    ):
        titles = [TITLES[curve].replace("Reddy–Karamchandani", "R–K") for curve in shown]
        body = table("i", "M", *titles, numbers=["i", "M", *titles])
        for cached, group in groupby(points, lambda point: point.cached):
            cells = {point.curve: cell(point) for point in group}
            memory = Fraction(cached * files, users)
            body.add_row(str(cached), str(memory), *(cells.get(curve, "") for curve in shown))
        section(title, body)
    console().print()
    say("R–K is Reddy–Karamchandani, as K(1 − LM/N)², a formula not checked against its source.")
    say("Fewest and the floor hold for the cyclic placement only; see --scheme best.")
    if access > 1:
        say("MAN gives each user just one of the caches.")
    else:
        say("The cut-set bound binds every scheme, for its worst demands.")


def costs(title: str, found: Sequence[Cost], files: int) -> None:
    numbers = ("M", "groups", "packets", "rate")
    body = table("scheme", *numbers, "from", numbers=numbers)
    for one in found:
        cells = str(one.fraction * files), str(one.groups), _count(one.packets), str(one.rate)
        body.add_row(one.curve, *cells, f"{one.source}: {one.choice}".removesuffix(": "))
    section(title, body)
