"""A trace, from its options to a record for each way of caching."""

from collections.abc import Iterable
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from codedcache import limits
from codedcache.errors import CodedCacheError, InputError
from codedcache.schemes.registry import memory_in_files
from codedcache.support.units import (
    counted,
    format_decimal_size,
    parse_fraction,
    parse_seconds,
    parse_size,
)
from codedcache.support.vectors import Ints
from codedcache_emulator.display.progress import Meter, meter
from codedcache_emulator.lab import inputs
from codedcache_emulator.lab.records import Records
from codedcache_emulator.traces.lines import MAX_LINES
from codedcache_emulator.traces.reading import Trace, read_trace
from codedcache_emulator.workloads import choices
from codedcache_emulator.workloads.choices import WORTHWHILE, percent
from codedcache_emulator.workloads.replaying import policies
from codedcache_emulator.workloads.replaying.choosing import Chooser
from codedcache_emulator.workloads.replaying.policies import Policy, Served
from codedcache_emulator.workloads.replaying.requests import Ranking, Requests

BASELINES = ("none", "lru", "popular")
_FEW_CLIENTS, _USUAL_USERS = 64, 30
_MOST_PACKETS = 500
"""Counting takes time for each packet of each request."""
_PLOTTED_WAITS = (0, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4)


def replay(
    trace: str | PathLike[str],
    *,
    users: int | None = None,
    cache_size: str | int | None = None,
    memory: str | float | Fraction | None = None,
    max_wait: str | float = "10s",
    warm_up: str | float = "50%",
    columns: str | None = None,
    records: int | None = None,
    file_size: str | int = "1MB",
    scheme: Any = None,
    max_packets: int | None = None,
    measure: bool = False,
    plot: str | PathLike[str] | None = None,
    progress: bool = False,
) -> Records:
    """A record for no cache, an LRU at each user, `popular`, and the best coded choice.

    The options are those of `codedcache replay`. What was assumed is in the result's `about`.
    """
    if (cache_size is None) == (memory is None):
        raise InputError("Give the size of a cache, by one of --cache-size and -M.")
    cache_bytes = None if cache_size is None else parse_size(str(cache_size))
    wait, names = parse_seconds(str(max_wait)), _schemes(scheme)
    limits.require_users(1 if users is None else users)
    limits.require_between("The records read", 1 if records is None else records, 1, MAX_LINES)
    limits.require_budget(max_packets)
    usual_size = parse_size(str(file_size))
    limits.require_between("A file's size", usual_size, 0, limits.MAX_FILE_BYTES)
    inputs.require_plot(Path(plot) if plot else None)
    _warm_up_count(str(warm_up), np.array([0, np.inf]))

    with meter(shown=progress) as shown:
        log = read_trace(
            Path(trace),
            columns=columns,
            records=records,
            usual_size=usual_size,
            on_progress=lambda done, total: shown.update("Reading the trace", done, total),
        )
        users, askers, rule = _users_of(log, users)
        if cache_bytes is None:
            share = memory_in_files(memory or 0, len(log.sizes)) / len(log.sizes)
            cache_bytes = int(share * int(log.sizes.sum()))
        requests, split = (
            Requests(log.times, askers, log.objects),
            _warm_up_count(str(warm_up), log.times),
        )
        if measure:
            from codedcache_emulator.workloads.replaying import measuring

            measuring.require_room(log.sizes, len(askers) - split, users, cache_bytes)
        seen = log.sizes[log.objects[:split]]
        typical = int(np.median(seen)) if split else 0
        budget = max_packets or choices.packet_budget(users, typical, _MOST_PACKETS)
        bench = _Replay(
            requests, log.sizes, split, Chooser(users, cache_bytes, wait, budget), shown
        )
        runs = [bench.run(one) for one in map(bench.policy, names) if one]
        if measure:
            _add_measurements(runs, bench.ranking.sizes, users, shown)
        if plot:
            size = cache_size if cache_size is not None else format_decimal_size(cache_bytes)
            title = f"$K$ = {users}, caches of {size}{' bytes' * str(size).isdigit()}"
            bench.plot(Path(plot), [policy for policy, *_ in runs], title)
    found = [record for *_, record in runs]
    about = {
        "requests": len(askers),
        "skipped": sum(log.skipped.values()),
        "files": len(log.sizes),
        "users": users,
        "scored": len(askers) - split,
        "cache_bytes": cache_bytes,
        "max_wait_seconds": wait,
        "max_packets": budget,
        "skipped_because": log.skipped,
        "assumed": [*log.assumed, rule],
        "verdict": _verdict(found, coded_wanted=not set(BASELINES).issuperset(map(str, names))),
    }
    return Records(found, about)


def _schemes(given: Any) -> list[Any]:
    """A baseline's name, a coded scheme, or None for the best. Naming no baseline adds all."""
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",")]
    named = list(dict.fromkeys(given if isinstance(given, Iterable) else [given or "best"]))
    found: list[Any] = [] if set(BASELINES).intersection(named) else list(BASELINES)
    for one in named:
        if one not in (*BASELINES, "best"):
            one = inputs.scheme_spec(scheme=one)
            one.family()
        found.append(None if one == "best" else one)
    return found


def _warm_up_count(text: str, times: Any) -> int:
    """A part of the records, or a time from the first."""
    if text.strip()[-1:].isalpha():
        count = int(np.searchsorted(times, parse_seconds(text)))
    elif (part := parse_fraction(text)) >= 1:
        raise InputError("The warm-up must be under 100%, or a time such as 2h.")
    else:
        count = int(part * len(times))
    if count >= len(times):
        raise InputError(f"The warm-up is the whole trace, which lasts {times[-1]:,.0f} seconds.")
    return count


def _users_of(log: Trace, users: int | None) -> tuple[int, Ints, str]:
    clients, nameless = int(log.clients.max()) + 1, log.clients < 0
    if users is None:
        users = clients if 0 < clients <= _FEW_CLIENTS else _USUAL_USERS
    askers = log.clients % users
    askers[nameless] = np.arange(np.count_nonzero(nameless)) % users
    dealt = [f"Its {counted(clients, 'client')}, as they first appear,"] if clients else []
    if nameless.any():
        dealt.append(f"{'and its' if clients else 'Its'} records with no client")
    return users, askers, f"{' '.join(dealt)} are dealt in turn to {counted(users, 'user')}."


_Run = tuple[Policy, Served, dict[str, Any]]


class _Replay:
    def __init__(
        self, requests: Requests, sizes: Ints, split: int, chooser: Chooser, progress: Meter
    ) -> None:
        self._requests, self._sizes, self._split = requests, sizes, split
        self._chooser, self._progress = chooser, progress
        self.ranking = Ranking.of(requests.files[:split], sizes)
        self._scored = self.ranking.applied(requests.only(slice(split, None)))

    def policy(self, name: Any) -> Policy | None:
        users, cache_bytes, *_ = self._chooser
        if name == "none":
            return Policy(name, self.ranking.sizes)
        if name == "lru":
            self._progress.update("Running the LRUs")
            hits = policies.lru_hits(self._requests, self._sizes, users, cache_bytes)[self._split :]
            return Policy(name, self.ranking.sizes, lambda scored: hits)
        if name == "popular":
            return policies.popular(self.ranking, users, cache_bytes)
        self._progress.update("Choosing a coded scheme on the warm-up")
        warm_up = self._requests.only(slice(self._split))
        return self._chooser.choose(name, warm_up, self._sizes, self.ranking)

    def run(self, policy: Policy) -> _Run:
        self._progress.update(f"Counting {policy.name}")
        served = policy.serve(self._scored, self._chooser.users, self._chooser.max_wait)
        hasty = None if policy.head else policy.serve(self._scored, self._chooser.users, 0)
        record = {
            "scheme": policy.name,
            "measured": False,
            "hits": served.hits,
            "payload_bytes": policy.payload(served),
            "placement_bytes": policy.placement_bytes,
            "mean_wait_seconds": served.waited / len(self._scored.files),
            "groups": policy.options.get("groups", 1) if policy.head else None,
            "head": policy.head or None,
            "subpackets": policy.packets,
            "coded_rounds": len(served.coded.edges) - 1,
            "payload_bytes_with_no_wait": hasty.plain_bytes if hasty else None,
            "link_bytes": None,
        }
        return policy, served, record

    def plot(self, path: Path, shown: list[Policy], title: str) -> None:
        from codedcache_emulator.workloads.figures import plot_replay

        wait, count = self._chooser.max_wait, len(self._scored.files)
        curves: dict[str, list[tuple[float, int]]] = {policy.name: [] for policy in shown}
        for done, factor in enumerate(_PLOTTED_WAITS):
            self._progress.update("Counting other waits", done, len(_PLOTTED_WAITS))
            for policy in shown:
                served = policy.serve(self._scored, self._chooser.users, factor * (wait or 10))
                curves[policy.name].append((served.waited / count, policy.payload(served)))
        plot_replay(path, curves, _PLOTTED_WAITS.index(1 if wait else 0), title)


def _add_measurements(runs: list[_Run], sizes: Ints, users: int, progress: Meter) -> None:
    from codedcache_emulator.workloads.replaying.measuring import measure

    real = [run for run in runs if run[0].options]
    measured = measure([run[:2] for run in real], sizes, users, progress)
    for (policy, _, record), sent in zip(real, measured, strict=True):
        for name in ("payload_bytes", "placement_bytes"):
            if getattr(sent, name) != record[name]:
                raise CodedCacheError(
                    f"For {policy.name}, {record[name]:,} {name} were counted, and"
                    f" {getattr(sent, name):,} measured."
                )
        record.update(sent._asdict(), measured=True)


def _verdict(runs: list[dict[str, Any]], *, coded_wanted: bool) -> str:
    plain, coded = (
        min(
            (one for one in runs if (one["scheme"] in BASELINES) == kind),
            key=_payload,
            default=None,
        )
        for kind in (True, False)
    )
    if not (plain and coded):
        return "No coded scheme fits this warm-up, cache and packet budget." * coded_wanted
    name = choices.worded(coded["scheme"], coded["groups"], coded["head"])
    if not _payload(plain):
        return f"Coding does not pay: {plain['scheme']} sends nothing."
    hasty = plain["payload_bytes_with_no_wait"] / _payload(plain) - 1
    gain = 1 - _payload(coded) / _payload(plain)
    return (
        f"Coding {'pays' if gain >= WORTHWHILE else 'does not pay'}: {name} sends"
        f" {percent(abs(gain))} {'less' if gain >= 0 else 'more'} than {plain['scheme']}, the best"
        f" plain way, and a request waits {coded['mean_wait_seconds']:.3g} s on average. If nobody"
        f" waited, {plain['scheme']} would send {percent(hasty)} more than it does here."
    )


def _payload(run: dict[str, Any]) -> int:
    return int(run["payload_bytes"])
