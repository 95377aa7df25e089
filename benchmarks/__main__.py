"""Measures the targets in docs/performance.md: python -m benchmarks [NAME ...]

All of it runs in a network namespace of its own, so it needs root on Linux.
"""

import sys

from benchmarks import cost, link, repair_codes, scale, uftp
from tests.network import NoNamespaceError, private_network

BENCHMARKS = {
    "overhead": link.overhead,
    "loss": link.loss,
    "paced": link.paced,
    "uftp": uftp.against_uftp,
    "unpaced": cost.unpaced,
    "codec": cost.codec,
    "growth": cost.growth,
    "repair-codes": repair_codes.compare,
    "scale": scale.many_users,
}


def main() -> int | str:
    names = sys.argv[1:] or list(BENCHMARKS)
    if not set(names) <= set(BENCHMARKS):
        return f"Choose from: {', '.join(BENCHMARKS)}."
    missed = 0
    try:
        for name in names:
            with private_network():
                for figure in BENCHMARKS[name]():
                    print(figure, flush=True)
                    missed += not figure.holds
    except NoNamespaceError as error:
        return f"The benchmarks cannot run: {error}."
    return f"{missed} targets were missed." if missed else 0


if __name__ == "__main__":
    sys.exit(main())
