"""Random histories with criss-crosses, against a model that keeps every ancestor set whole.

The model goes by keys. So does every merge of text keys, and the line protocol's of integer ones.
"""

import random
from functools import partial

import pytest

import pbranch
from pbranch.library.database import merge_by_key

NAMES = ["main", "b", "c", "d"]
CELLS = ("x", "y")


class Commit:
    def __init__(self, rows, *parents):
        self.rows = rows
        self.ancestors = {self}.union(*(parent.ancestors for parent in parents))


def three_way(base, ours, theirs):
    """Return the merged rows, where a clash holds cells that equal nothing, and the clashes."""
    merged, clashes = {}, []
    for key in sorted({*base, *ours, *theirs}):
        old, a, b = base.get(key), ours.get(key), theirs.get(key)
        if a in (b, old) or b == old:
            row = b if a == old else a
        elif a is None or b is None:
            row = {c: object() for c in CELLS}
        else:
            row = {}
            for c in CELLS:
                was = old[c] if old else object()
                row[c] = b[c] if a[c] in (b[c], was) else a[c] if b[c] == was else object()
        if row is not None:
            merged[key] = row
            clashes += [key] * any(type(cell) is object for cell in row.values())
    return merged, clashes


def best(ours, theirs):
    common = ours.ancestors & theirs.ancestors
    return [c for c in common if not any(c in d.ancestors for d in common if d is not c)]


def base_of(ours, theirs, order):
    combined, *others = sorted(best(ours, theirs), key=order)
    for other in others:
        rows, _ = three_way(base_of(combined, other, order), combined.rows, other.rows)
        combined = Commit(rows, combined, other)
    return combined.rows


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("type", ["INTEGER", "TEXT"])
def test_random_histories(path, seed, type):
    rng, keys = random.Random(seed), list(map(str if type == "TEXT" else int, range(5)))
    merge = (
        pbranch.Database.merge
        if type == "TEXT"
        else partial(merge_by_key, base="latest", by="cell")
    )
    db = pbranch.open(path)
    db["main"].create_table("t", {"id": type, "x": "INTEGER", "y": "INTEGER"})
    ids = {Commit({}): db["main"].commit("Start").id}
    heads = dict.fromkeys(NAMES, *ids)
    for name in NAMES[1:]:
        db.branch(name)

    def order(commit):  # with three bases or more, the order of combining them can matter
        return -list(ids).index(commit)

    def add(name, rows, *parents):
        heads[name] = commit = Commit(rows, *parents)
        ids[commit] = db[name].head.id

    def rows_of(name):
        return dict(db[name]["t"])

    several = 0
    for _ in range(150):
        name = rng.choice(NAMES)
        ours = heads[name]
        if rng.random() < 0.05:
            db.close()
            db = pbranch.open(path)
        if rng.random() < 0.5:
            key, table = keys[rng.randrange(5)], db[name]["t"]
            if rng.random() < 0.15:
                table.pop(key, None)
            else:
                table.put(key, {rng.choice(CELLS): rng.randrange(3)})
            db[name].commit("Edit")
            add(name, rows_of(name), ours)
            continue
        theirs = rng.choice(list(ids)[-6:])  # an older commit makes a criss-cross
        several += len(best(ours, theirs)) > 1
        base = base_of(ours, theirs, order)
        merged, clashes = three_way(base, ours.rows, theirs.rows)
        found = merge(db, ids[theirs], name, dry_run=True).conflicts
        assert [conflict.key for conflict in found] == clashes
        if not clashes:
            with db.transaction() as transaction:
                db.branch("reverse", ids[theirs])
                merge(db, name, "reverse")
                assert rows_of("reverse") == merged
                transaction.rollback()
        result = merge(db, ids[theirs], name, resolve=rng.choice(["ours", "theirs"]))
        now = rows_of(name)
        for key in {*merged, *now} - {*clashes}:
            assert now.get(key) == merged.get(key)
        for key in keys:  # an edit that only one side made is never lost
            for one, other in [(ours.rows, theirs.rows), (theirs.rows, ours.rows)]:
                assert other.get(key) != base.get(key) or now.get(key) == one.get(key)
        assert (result.commit is None) == (theirs in ours.ancestors)
        assert merge(db, ids[theirs], name).commit is None
        assert rows_of(name) == now
        if result.commit:
            add(name, now, ours, theirs)
    assert several
    db.close()
