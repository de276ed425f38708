"""The map of origins against a dict from each number to its sources, and what it costs."""

import random

import pytest

import pbranch
from pbranch.model.origins import Origins, Span, differences
from pbranch.rowmap import ordered, rowdiff
from pbranch.rowmap.trie import build
from pbranch.storage.check import require_sound_origins
from tests.helpers import sql

NUMBERS = range(-20, 400)


def as_dict(origins):
    return {n: span.sources for span in origins.spans() for n in range(span.first, span.last + 1)}


@pytest.mark.parametrize("seed", range(20))
def test_assigning_and_comparing(seed):
    rng, versions = random.Random(seed), [(Origins(), {})]
    for _ in range(60):
        origins, model = rng.choice(versions[-3:])
        ends = sorted(rng.sample(NUMBERS, 2 * rng.choice([1, 1, 3, 40])))
        sources = [(), *(((tag, shift),) for tag in range(30) for shift in (0, 7))]
        spans = [Span(a, min(b, a + 9), rng.choice(sources)) for a, b in zip(ends[::2], ends[1::2])]
        laid = {n: span.sources for span in spans for n in range(span.first, span.last + 1)}
        origins, model = origins.assigned(spans), {n: s for n, s in (model | laid).items() if s}
        assert as_dict(origins) == model
        assert all((origins.at(n) or Span(n, n, None)).sources == model.get(n) for n in NUMBERS)
        versions.append((origins, model))
        maps, models = zip(*rng.choices(versions, k=3))
        found = [n for first, last, _ in differences(maps) for n in range(first, last + 1)]
        assert found == [n for n in NUMBERS if len({each.get(n) for each in models}) > 1]


@pytest.mark.parametrize("seed", range(10))
def test_ordered_lookups_and_added_keys(seed):
    rng = random.Random(seed)
    keys = rng.sample(range(-500, 1500), rng.choice([5, 300, 1990]))
    before = build(dict.fromkeys([*keys, "text"], ()))
    added = {rng.randrange(-900, 3000) for _ in range(200)} - {*keys}
    after = before.update(dict.fromkeys(added, ()) | dict.fromkeys(keys[:3]))
    first, last = sorted(rng.sample(range(-600, 2000), 2))
    inside = sorted(key for key in keys if first <= key <= last)
    assert [key for key, _ in ordered.between(before, first, last)] == inside
    assert [key for key, _ in ordered.between(before, first, last, backwards=True)] == inside[::-1]
    assert list(rowdiff.added_integers(before, after, last)) == sorted(
        n for n in added if n <= last
    )


@pytest.mark.parametrize(
    "cells", [(), (1, 2, 1), (2, 1, 1, 5, 5), (1, 2, 2, 5, 5), (1, 2, 1, "a", 5)]
)
def test_a_malformed_span(cells):
    with pytest.raises(pbranch.CorruptError):
        Span.read(cells)


@pytest.mark.parametrize("way", ["put", "put_many", "sql"])
def test_a_run_of_inserts_in_any_order_is_one_span(db, path, way):
    table = db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
    keys = random.Random(1).sample(range(1 << 40), 200)
    for some in (keys[:100], keys[100:]):
        if way == "put_many":
            table.put_many((key, {"n": 0}) for key in some)
        elif way == "sql":
            sql(db["main"], f"INSERT INTO t (id) VALUES {', '.join(f'({key})' for key in some)}")
        for key in some if way == "put" else ():
            table.put(key)
    with pbranch.open(path) as other:  # which reads the journal
        for handle in (db, other):
            (span,) = handle._store.read().branch("main").snapshot.table("t").origins.spans()
            assert (span.first, span.last) == (min(keys), max(keys))


def test_inserts_by_separate_handles_read_back_alike_from_the_journal_and_a_checkpoint(db, path):
    db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})

    def spans(handle):
        return list(handle._store.read().branch("main").snapshot.table("t").origins.spans())

    for key in range(0, 60, 2):
        with pbranch.open(path) as other:
            other["main"]["t"].put(key)
            other["main"]["t"].put(key + 1)
            written = spans(other)
            assert spans(db) == written
        assert spans(db) == written  # closing has stored a checkpoint
        assert [span[:2] for span in written] == [(n, n + 1) for n in range(0, key + 1, 2)]
    assert db.check() == []


@pytest.mark.parametrize("ends", [[(1, 5), (5, 9)], [(6, 9), (1, 5)]])
def test_recent_spans_that_overlap_or_are_out_of_order_are_damage(ends):
    recent = tuple(Span(first, last, ((first, 0),)) for first, last in ends)
    with pytest.raises(pbranch.CorruptError, match="overlap"):
        require_sound_origins(Origins(recent=recent), Origins())
