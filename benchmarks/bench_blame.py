"""Who last changed each of 100,000 rows, over 200 commits, in a new process, beside doltlite."""

import random

import pytest

from benchmarks.processes import Side, median, on_each

ROWS, COMMITS = 100_000, 200


@pytest.mark.parametrize("changed", [10, 500])
def test_blame(tmp_path, report, changed):
    rng, expected = random.Random(1), dict.fromkeys(range(ROWS), 0)
    script = [
        "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT, n INTEGER);"
        f"WITH RECURSIVE ids(id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids LIMIT {ROWS})"
        " INSERT INTO t SELECT id, 'name ' || id, 0 FROM ids"
    ]
    for number in range(1, COMMITS):
        keys = rng.sample(range(ROWS), changed)
        expected |= dict.fromkeys(keys, number)
        script.append(f"UPDATE t SET n = {number} WHERE id IN {tuple(keys)}")
    (tmp_path / "commits.sql").write_text("\n".join(script))
    sides = [Side(name, tmp_path / f"{name}.db") for name in ("pbranch", "doltlite")]
    on_each(sides, "commit_each_line", tmp_path / "commits.sql")
    ours, peer = map(median, zip(*(on_each(sides, "blame", "t") for _ in range(5))))
    assert ours.output == f"{[(key, str(number)) for key, number in expected.items()]}\n"
    work = f"blame of 100,000 rows, 200 commits of {changed} rows"
    report(work, ours.seconds, peer.seconds, "doltlite", 1)
