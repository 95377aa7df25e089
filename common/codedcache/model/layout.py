"""Where packets lie in a file's bytes."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from codedcache.errors import InputError
from codedcache.support.ranges import Range


class Part(NamedTuple):
    """A fraction of every file, cut into equal packets."""

    fraction: Fraction
    packets: int


@dataclass(frozen=True)
class Layout:
    """How every file is cut: one part, or two under memory sharing.

    Packets are numbered from 1 through the parts in order. Each file has its own packet size,
    and nothing is padded, so a part's last packets may be short or empty.

    >>> [Layout.even(4).span(10, packet) for packet in (1, 2, 3, 4)]
    [(0, 3), (3, 6), (6, 9), (9, 10)]
    """

    parts: tuple[Part, ...]

    def __post_init__(self) -> None:
        if sum(part.fraction for part in self.parts) != 1 or any(
            part.fraction <= 0 or part.packets < 1 for part in self.parts
        ):
            raise InputError("A layout's parts must each have packets and add up to one file.")

    @classmethod
    def even(cls, packets: int) -> "Layout":
        return cls((Part(Fraction(1), packets),))

    @property
    def packets(self) -> int:
        return sum(part.packets for part in self.parts)

    def fraction(self, packet: int) -> Fraction:
        """The fraction of a file that this packet is, in theory."""
        for part in self.parts:
            if 1 <= packet <= part.packets:
                return part.fraction / part.packets
            packet -= part.packets
        raise self._no_such_packet()

    def span(self, size: int, packet: int) -> Range:
        """The bytes of a file of `size` bytes that make up this packet."""
        start = 0
        for numerator, denominator, packets in self._whole_numbers:
            stop = min(size, start - (-size * numerator // denominator))
            if 1 <= packet <= packets:
                step = -((start - stop) // packets)
                return min(stop, start + (packet - 1) * step), min(stop, start + packet * step)
            packet -= packets
            start = stop
        raise self._no_such_packet()

    @cached_property
    def _whole_numbers(self) -> list[tuple[int, int, int]]:
        """`span` runs for every term, and a fraction's attributes are slow."""
        return [(*part.fraction.as_integer_ratio(), part.packets) for part in self.parts]

    def length(self, size: int, packet: int) -> int:
        start, stop = self.span(size, packet)
        return stop - start

    def _no_such_packet(self) -> InputError:
        return InputError(f"Packets are numbered from 1 to {self.packets}.")
