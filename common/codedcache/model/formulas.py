"""What theory predicts for distinct demands, as exact numbers."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np


def most_terms(users: int, cached: int) -> int:
    """The paper's t: how many terms it puts in a codeword."""
    gap = users - cached + 1
    return 2 + cached // gap + (cached - 1) // gap


def theorem1_count(users: int, cached: int) -> int:
    """The codewords that Theorem 1 promises, each 1/K of a file."""
    return -(-users * (users - cached) // most_terms(users, cached))


def fewest_count(users: int, cached: int) -> int:
    """The fewest instantly decodable codewords on the cyclic placement.

    >>> theorem1_count(10, 5), fewest_count(10, 5), floor_count(10, 5)
    (25, 20, 15)
    """
    if cached == 0:
        return users * users
    return _spiral_count(users, users - cached, 0, middle=False)


def _spiral_count(users: int, lacking: int, pairs: int, *, middle: bool) -> int:
    """Without the outermost `pairs` of depths, and without the middle one if so told."""
    quotient, remainder = divmod(users, lacking + 1)
    depths = lacking - 2 * pairs - middle
    inner = max(0, min(2 * remainder - lacking - middle, depths))
    even, odd = 2 * quotient, 2 * quotient + 1
    return -(-users * ((depths - inner) * odd + inner * even) // (even * odd))


class WindowSplit(NamedTuple):
    codewords: int
    pairs: int
    """How many pairs of depths are squeezed, from the outside in."""
    middle: bool
    """Whether the depth that has no pair is squeezed."""


def window_split(users: int, cached: int) -> WindowSplit:
    """The cheapest way to part the depths between squeezing and the spiral.

    >>> window_split(6, 3).codewords, window_split(100, 50).codewords
    (6, 1536)
    """
    lacking = users - cached
    if not cached or not lacking:
        return WindowSplit(fewest_count(users, cached), 0, False)
    # Pair a costs m + a, so the best split is where that passes the spiral's price for a pair.
    quotient, remainder = divmod(users, lacking + 1)
    turns = users // quotient - lacking, 2 * users // (2 * quotient + 1) - lacking
    near = {0, *(at + step for at in (*turns, lacking - remainder) for step in (-1, 0, 1))}
    return min(
        WindowSplit(
            (pairs + middle) * lacking
            + pairs * (pairs + 1) // 2
            + _spiral_count(users, lacking, pairs, middle=middle),
            pairs,
            middle,
        )
        for pairs in {max(0, min(at, lacking // 2, cached)) for at in near}
        for middle in {False, lacking % 2 == 1}
    )


class YanArray(NamedTuple):
    base: int
    digits: int
    packets: int
    rate: Fraction


def yan_array(users: int, fraction: Fraction) -> YanArray:
    """The smallest array that seats K users, at M/N = 1/q or (q − 1)/q."""
    base = fraction.denominator
    digits = max(2, -(-users // base))
    packets = fraction.numerator * base ** (digits - 1)
    return YanArray(base, digits, packets, 1 / fraction - 1)


def cut_set_rate(users: int, files: int, memory: Fraction) -> Fraction:
    """No scheme for dedicated caches has a lower rate for its worst demands.

    With s caches, ⌊N/s⌋ broadcasts can bring s⌊N/s⌋ different files.

    >>> str(cut_set_rate(2, 2, Fraction(1)))
    '1/2'
    """
    caches = np.arange(1, min(users, files) + 1)
    best = int(np.argmax(caches * (1 - float(memory) / (files // caches)))) + 1
    return max(Fraction(0), best * (1 - memory / (files // best)))


def floor_count(users: int, cached: int) -> int:
    """The packets' worth that any code at all must send on the cyclic placement."""
    lacking = users - cached
    return lacking * (lacking + 1) // 2 if cached else users * users
