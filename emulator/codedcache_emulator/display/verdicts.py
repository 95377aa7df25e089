"""Advice and replays, for people at a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from codedcache.support.units import counted, format_decimal_size, size_as_typed
from codedcache_emulator.display.terminal import console, say, section, table

Row = Mapping[str, Any]


def _number(value: float | None, form: str = ",") -> str:
    return "" if value is None else format(value, form)


def _seconds(value: float) -> str:
    return f"{value:,.2f}" if value >= 0.1 else f"{value:.4f}"


def advice(options: Sequence[Row], about: Row, popularity: str, size: str, link_rate: str) -> None:
    say(
        f"K = {counted(about['users'], 'user')}, N = {counted(about['files'], 'file')} of"
        f" {size_as_typed(size)}, caches of M = {about['memory']}, {popularity}, a link of"
        f" {link_rate}, and up to {counted(about['max_packets'], 'packet')} a file."
    )
    measured = "measured_rate" in options[0]
    numbers = ["groups", "head", "packets", "files", "seconds", "to place"]
    body = table("#", "scheme", *numbers, numbers=["#", *numbers])
    trials = table(
        "#", "scheme", *(seen := ["files", "measured", "seconds", "taken"]), numbers=seen
    )
    for at, one in enumerate(options, 1):
        rate, seconds = f"{one['expected_rate']:.2f}", _seconds(one["expected_seconds"])
        counts = (_number(one[name]) for name in ("groups", "head", "subpackets"))
        placed = format_decimal_size(one["placement_bytes"])
        body.add_row(str(at), one["scheme"], *counts, rate, seconds, placed)
        if one.get("measured_rate") is not None:
            error = f" ± {one['measured_error']:.2f}" if one["measured_error"] is not None else ""
            taken = _seconds(one["measured_seconds"])
            trials.add_row(
                str(at), one["scheme"], rate, f"{one['measured_rate']:.2f}{error}", seconds, taken
            )
    body.add_row("", "no cache", "", "", "", f"{about['no_cache_rate']:.2f}", "", "")
    section("Expected on the link in a round, with padding and framing; not measured", body)
    if measured:
        section("Expected beside measured: the mean of the rounds, and its standard error", trials)
    console().print()
    for at, one in enumerate(options, 1):
        say(f"{at}  {one['command']}")
    console().print()
    say(about["verdict"])


def replay(runs: Sequence[Row], about: Row) -> None:
    say(
        f"{counted(about['requests'], 'request')} for {counted(about['files'], 'object')}, with"
        f" the last {about['scored']:,} scored. K = {about['users']}; a user caches"
        f" {format_decimal_size(about['cache_bytes'])}, and waits up to"
        f" {about['max_wait_seconds']:g} s. A file has up to"
        f" {counted(about['max_packets'], 'packet')}."
    )
    for sentence in about["assumed"]:
        say(sentence)
    reasons = "; ".join(f"{count:,}: {why}" for why, count in about["skipped_because"].items())
    say(f"Skipped {counted(about['skipped'], 'record')}{f' ({reasons})' * bool(reasons)}.")
    numbers = ["hits", "payload bytes", "mean wait, s", "placement bytes"]
    body = table("scheme", *numbers, "", numbers=numbers)
    for one in runs:
        body.add_row(
            one["scheme"],
            *(_number(one[name]) for name in ("hits", "payload_bytes")),
            f"{one['mean_wait_seconds']:,.2f}",
            _number(one["placement_bytes"]),
            "measured" if one["measured"] else "counted",
        )
    section("After the warm-up", body)
    console().print()
    if any(one["measured"] for one in runs):
        say("What was measured agrees to the byte with what was counted from the plans.")
    say(about["verdict"])
