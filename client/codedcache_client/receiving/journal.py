"""How far a delivery has come, saved so that a killed client fetches only what it lacks."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from codedcache.model.codewords import Codeword
from codedcache.protocol.messages import Task
from codedcache.support.ranges import Range, RangeSet
from codedcache.system.files import write_private


class _Saved(BaseModel):
    format: Literal[1]
    key: str
    missing: list[Range]
    unwritten: list[Range]
    codewords: dict[int, Codeword]


class Journal:
    """It is only a hint: the file's SHA-256 is checked whatever it says."""

    def __init__(self, path: Path, task: Task, size: int) -> None:
        self._path, self._task = path, task
        self.missing = RangeSet(task.frames)
        self.unwritten = RangeSet([(0, size)])
        self.codewords: dict[int, Codeword] = {}

    def resume(self) -> bool:
        with suppress(OSError, ValidationError):
            saved = _Saved.model_validate_json(self._path.read_bytes())
            if saved.key == self._task.key:
                self.missing, self.unwritten = RangeSet(saved.missing), RangeSet(saved.unwritten)
                self.codewords = saved.codewords
                return True
        return False

    def save(self, unwritten: Callable[[], list[Range]]) -> None:
        # The decoder runs meanwhile. Reading in this order can only understate its progress.
        codewords = self.codewords.copy()
        missing = list(self.missing)
        codewords |= self.codewords.copy()
        saved = _Saved(
            format=1,
            key=self._task.key,
            missing=missing,
            unwritten=unwritten(),
            codewords=codewords,
        )
        write_private(self._path, saved.model_dump_json())

    def delete(self) -> None:
        self._path.unlink(missing_ok=True)
