"""Packs under any history, and under a kill at any step."""

import hashlib
import os
import random
import shutil
import sys
from itertools import count

from hypothesis import given
from hypothesis import strategies as st

from codedcache_client.cache import packs as module
from codedcache_client.cache.packs import Packs
from tests.harness import flip

SHARES = {
    f"file-{number}.{number:016}.share": random.Random(number).randbytes(size)
    for number, size in enumerate([1, 40, 70, 100, 100, 250, 30, 30], 1)
}
SIZES = {name: len(data) for name, data in SHARES.items()}


def fill(packs, names, most=None):
    """Returns the bytes fetched. With `most`, the stream is cut there."""
    sizes = {name: SIZES[name] for name in names}
    lacking = packs.keep_only(sizes)
    stream = b"".join(SHARES[name][held:] for name, held in lacking.items())[:most]
    pieces = [stream[at : at + 33] for at in range(0, len(stream), 33)]
    if packs.append({name: SIZES[name] for name in lacking}, pieces):
        assert packs.keep_only(sizes) == {}
    return len(stream)


def assert_holds(packs, names):
    assert set(packs.places) == set(names)
    assert packs.faults(names) == {}
    for name, (pack, position, size, _) in packs.places.items():
        assert (packs.folder / pack).read_bytes()[position:][:size] == SHARES[name]
    on_disk = [path for path in packs.folder.iterdir() if path.suffix in (".pack", ".share")]
    assert sum(path.stat().st_size for path in on_disk) <= 1.01 * sum(map(SIZES.get, names))
    assert all(path.suffix == ".pack" for path in on_disk)


wanted = st.lists(st.sampled_from(list(SHARES)), unique=True)


@given(st.lists(st.tuples(wanted, st.integers(0, 700)), max_size=6))
def test_after_any_history_only_what_is_lacking_is_fetched(tmp_path_factory, history):
    folder = tmp_path_factory.mktemp("cache")
    module.PACK_BYTES, usual = 150, module.PACK_BYTES
    try:
        for names, cut in history:
            before = Packs(folder).keep_only({name: SIZES[name] for name in names})
            lacking = sum(SIZES[name] - held for name, held in before.items())
            fetched, packs = fill(Packs(folder), names, cut), Packs(folder)
            assert fetched + fill(packs, names) == lacking
            assert_holds(packs, names)
            fill(packs, list(SHARES), cut)
    finally:
        module.PACK_BYTES = usual


def save_format_1(folder):
    """The last share is unfinished."""
    folder.mkdir()
    for name, data in SHARES.items():
        (folder / name).write_bytes(data + hashlib.sha256(name.encode() + data).digest())
    os.truncate(folder / name, 10)


def killed_at(step, work):
    """Whether a child doing this work was ended, with no cleaning up, at that file operation."""
    if not (child := os.fork()):
        steps = count()
        events = ("open", "os.rename", "os.remove", "os.truncate")
        sys.addaudithook(lambda event, _: event in events and next(steps) == step and os._exit(9))
        try:
            work()
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


def test_format_1_is_migrated_with_no_second_placement_whenever_it_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "PACK_BYTES", 150)
    folder = tmp_path / "cache"
    for step in count():
        save_format_1(folder)
        killed = killed_at(step, lambda: fill(Packs(folder), SHARES))
        packs = Packs(folder)
        assert fill(packs, SHARES) in (0, 20)
        assert_holds(packs, SHARES)
        shutil.rmtree(folder)
        if not killed:
            break
    assert step > 30


def test_a_damaged_share_of_format_1_is_not_migrated_as_sound(tmp_path):
    save_format_1(tmp_path / "cache")
    flip(tmp_path / "cache" / (name := list(SHARES)[2]), 5)
    packs = Packs(tmp_path / "cache")
    packs.keep_only(SIZES)
    assert packs.faults(SHARES) == {name: "damaged"}
