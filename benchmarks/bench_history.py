"""Long histories."""

import statistics

import pbranch
from benchmarks.measuring import fill, taking_turns, timed


def with_commits(path, commits):
    with pbranch.open(path) as db:
        table = fill(db, 10_000)
        for n in range(commits):
            table.put(0 if n % 100 == 0 else n * 7919 % 9999 + 1, {"n": -1 - n})
            db["main"].commit("Work")
        db.branch("recent").commit("Theirs")
        db["main"].commit("Ours")
    return path


def test_long_history(tmp_path, report):
    paths = [with_commits(tmp_path / f"{commits}.db", commits) for commits in (10_000, 100)]
    with pbranch.open(paths[0]) as long, pbranch.open(paths[1]) as short:
        # With no rows to merge, a dry run does little but find the base.
        found = taking_turns(
            *(lambda db=db: db.merge("recent", dry_run=True) for db in (long, short)), 501
        )
    report("merge base of a recent branch, 10,000 commits", *found, "100 commits", 2)
    times = []
    for _ in range(5):
        with pbranch.open(paths[0]) as db:
            seconds, story = timed(db["main"].history, "t", 0)
        assert len(story) == 101
        times.append(seconds)
    report(
        "one row's history, 10,000 commits, just opened", statistics.median(times), 1, "limit", 1
    )
