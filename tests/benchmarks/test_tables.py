import pytest

from benchmarks.__main__ import BENCHMARKS
from benchmarks.results import Figure, load, save
from benchmarks.tables import PAGE, REGION, TABLES, rewritten
from benchmarks.when_man_wins import Cell
from tests.test_docs import BLOCK


def region(name):
    return f"Before.\n\n<!-- table: {name} -->\nstale\n<!-- end -->\n\nAfter.\n"


def test_the_pages_tables_are_those_of_the_saved_output():
    page = PAGE.read_text(encoding="utf-8")
    assert page == rewritten(page, load()), "run python -m benchmarks.tables"
    assert sorted(found[2] for found in REGION.finditer(page)) == sorted(TABLES)
    assert not [note for note, _, _ in BLOCK.findall(page) if note.startswith(("table:", "end"))]


def test_every_benchmark_has_a_table():
    names = set(BENCHMARKS) - {"when-man-wins"}
    saved = {name: {"machine": "one", "rows": [Figure("x", [1])._asdict()]} for name in names}
    page = rewritten(PAGE.read_text(encoding="utf-8"), saved)
    assert all(f"| `{name}` | x |" in page for name in names)


def test_a_run_replaces_its_own_entry_and_shows_as_a_median_and_a_range(tmp_path):
    path = tmp_path / "saved.json"
    save("paced", path, rows=[Figure("old", [7])._asdict()])
    save("loss", path, rows=[Figure("worst", [2, 9, 3], "", None, 4, True)._asdict()])
    save("paced", path, rows=[Figure("usual", [2, 9, 3], "a case", highest=4)._asdict()])
    page = rewritten(region("targets"), load(path))
    assert "| `paced` | usual | 3 (2 to 9) | ≤ 4: met | a case |" in page
    assert "| `loss` | worst | 3 (2 to 9) | ≤ 4 each time: **missed** |" in page
    assert "old" not in page and "stale" not in page
    assert page.startswith("Before.") and page.endswith("After.\n")
    assert rewritten(page, load(path)) == page


def test_output_of_another_format_is_refused_and_kept(tmp_path):
    (path := tmp_path / "saved.json").write_text('{"format": 2}')
    with pytest.raises(SystemExit, match="has format 2"):
        save("paced", path, rows=[])
    assert path.read_text() == '{"format": 2}'


def test_man_is_divided_by_cyclic_and_is_bold_where_it_loses():
    planning = {"build": [0.001], "first": [0.02], "later": [0.003]}
    man = Cell("man", 8, 4, 1000, 70, 15, 800, [840], [1260], [6], [2], planning)
    cyclic = man._replace(scheme="cyclic", link_bytes=[2520], seconds=[3])
    saved = {"when-man-wins": {"rows": [man._asdict(), cyclic._asdict()]}}
    assert "| 1 kB | 0.5 |" in TABLES["man-bytes"](saved)
    assert "| 1 kB | **2** |" in TABLES["man-seconds"](saved)
    assert "| 8 | 1 kB | 15 | 1.05 | 1.5 | 6 | 3 |" in TABLES["man-costs"](saved)
    assert "| 8 | 70 | 1 | 20 | 3 |" in TABLES["man-planning"](saved)
