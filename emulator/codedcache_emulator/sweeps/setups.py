"""The schemes of a sweep, and the placement that each of its runs means."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from codedcache.errors import InputError
from codedcache.options.resolving import Catalogue, array_of
from codedcache.protocol.flags import flags_of
from codedcache.protocol.messages import build
from codedcache.protocol.reports import PlacementRequest
from codedcache_emulator.lab.inputs import SchemeSpec, scheme_spec
from codedcache_emulator.sweeps import grid

_ARRAY = "array"
"""The column that tells one array from another, by its content."""


class Setups:
    def __init__(self, scheme: Any, reading: Mapping[str, Any], lists: Mapping[str, str]) -> None:
        for name in lists.keys() - flags_of(PlacementRequest).keys():
            raise InputError(f"A sweep has no option named {name}.")
        self._specs: dict[str, SchemeSpec] = {}
        self.array = array_of((array := scheme_spec(**reading)).request)
        if self.array:
            self._specs["pda"] = array
        if scheme is None:
            scheme = [] if self.array else ["cyclic", "uncoded"]
        if isinstance(scheme, str):
            scheme = grid.values(scheme, str)
        for one in scheme if isinstance(scheme, Iterable) else [scheme]:
            if not (one == "pda" and self.array):
                spec = scheme_spec(scheme=one)
                spec.family()
                self._specs[spec.request.scheme] = spec
        self.names = list(self._specs)
        self.combinations = grid.combinations({name: one for name, one in lists.items() if one})

    def adjusted(self, run: grid.Run) -> grid.Run:
        """An array has one memory, whatever the grid's."""
        if not (self.array and run.scheme == "pda"):
            return run
        digest = "a" + hashlib.sha256(self.array.plain.encode()).hexdigest()[:16]
        memory = self.array.placement.cached_fraction * run.files
        return replace(run, memory=memory, further=((_ARRAY, digest), *run.further))

    def spec(self, run: grid.Run) -> SchemeSpec:
        own = self._specs[run.scheme]
        fields = own.request.model_dump(exclude_unset=True) | dict(run.further)
        if fields.pop(_ARRAY, None) is None:
            fields["memory"] = str(run.memory)
        request = build(PlacementRequest, **fields, users=run.users, access=run.access)
        return replace(own, request=request)

    def catalogue(self, run: grid.Run) -> Catalogue:
        return Catalogue.of_samples(run.files, run.file_size)
