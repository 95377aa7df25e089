"""What sweeps, advice and replays return."""

from collections.abc import Iterable, Mapping
from typing import Any


class Records(list[dict[str, Any]]):
    """A list of plain dictionaries, as `pandas.DataFrame` takes. `about` has what they share."""

    def __init__(self, rows: Iterable[dict[str, Any]] = (), about: Mapping[str, Any] = {}) -> None:
        super().__init__(rows)
        self.about = dict(about)
