"""The row map against a dict."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pbranch.rowmap import positions, rowdiff
from pbranch.rowmap.cells import key_order
from pbranch.rowmap.trie import EMPTY, LEAF_SIZE, build

LOW, HIGH = -(2**63), 2**63 - 1
SHAPES = {
    "dense": lambda n: n,
    "signed": lambda n: n - 1500,
    "sparse": lambda n: n * 1_000_003,
    "extreme": lambda n: LOW + n if n % 2 else HIGH - n,
    "clusters": lambda n: (n % 5 << 13 * (n % 5)) + n,
    "text": lambda n: f"k{n}",
    "composite": lambda n: (n % 7, f"{n}"),
    "mixed": lambda n: [n, n + 0.5, str(n), str(n).encode()][n % 4],
}
runs = st.tuples(
    st.sampled_from(list(SHAPES)),
    st.integers(0, 3000),
    st.sampled_from([1, 1, 2, 30, 60, 400, 1500]),
    st.sampled_from([None, None, (1,), (1.0,), (2,)]),
)


def edits_of(run):
    shape, start, count, row = run
    return {SHAPES[shape](n): row for n in range(start, start + count)}


def apply(pair, run):
    node, model = pair
    edits = edits_of(run)
    node = node.set(*next(iter(edits.items()))) if len(edits) == 1 else node.update(edits)
    return node, {key: row for key, row in (model | edits).items() if row is not None}


def grow(pair, steps):
    for run in steps:
        pair = apply(pair, run)
    return pair


def depth(node):
    return 1 + max(map(depth, node.children)) if node.children else 0


@given(st.lists(runs, max_size=8))
def test_every_version_stays_equal_to_its_dict(steps):
    versions = [(EMPTY, {})]
    for run in steps:
        versions.append(apply(versions[-1], run))
    for node, model in versions:
        assert node.size == len(model)
        assert repr(list(node.items())) == repr(
            sorted(model.items(), key=lambda i: key_order(i[0]))
        )
        assert all(node.get(key) == model.get(key) for run in steps for key in edits_of(run))
        assert all(len(leaf) <= LEAF_SIZE for leaf in node.leaves())


@given(st.lists(runs, max_size=4), st.lists(runs, max_size=3), st.lists(runs, max_size=3))
def test_diff_and_merge_agree_with_dicts(first, left, right):
    base = grow((EMPTY, {}), first)
    (ours, mine), (theirs, other) = grow(base, left), grow(base, right)
    keys = {*base[1], *mine, *other}
    differing = {k for k in keys if repr(mine.get(k)) != repr(other.get(k))}
    found = list(rowdiff.changes(ours, theirs))
    assert len(found) == len(differing)
    assert {k: (a, b) for k, a, b in found} == {k: (mine.get(k), other.get(k)) for k in differing}
    assert not any(rowdiff.changes(ours.update(rowdiff.edits(ours, theirs)), theirs))
    assert not any(rowdiff.share_row(ours, theirs, key) for key in list(differing)[:20])

    merged = rowdiff.merge(
        base[0], ours, theirs, lambda key, old, a, b: ("both",), lambda rows: rows
    )
    for key in keys:
        old, a, b = (repr(side.get(key)) for side in (base[1], mine, other))
        row = mine.get(key) if b == old else other.get(key) if a == old else ("both",)
        # Subtrees that both sides emptied need no settling.
        assert repr(merged.get(key)) == repr(row) or a == b == "None"
    assert merged.size == len(merged.to_dict())


@pytest.mark.parametrize("shape", SHAPES)
def test_single_puts_and_removals_in_random_order(shape):
    keys = [SHAPES[shape](n) for n in range(2500)]
    random.Random(1).shuffle(keys)
    node = EMPTY
    for key in keys:
        node = node.set(key, (key,))
    assert node.to_dict() == {key: (key,) for key in keys}
    assert depth(node) <= 5
    if all(type(key) is int for key in keys):
        assert [key for key, _ in node.items(integers=True)] == sorted(keys)
    for key in keys:
        node = node.set(key, None)
    assert node is EMPTY


def test_a_write_that_changes_nothing_keeps_the_node():
    node = build({n: (n,) for n in range(5000)})
    assert node.set(7, (7,)) is node
    assert node.update({7: (7,), -1: None, 10**12: None}) is node
    assert node.set(7, (7.0,)) is not node


@pytest.mark.parametrize("count", [100, 2000, 60_000])
def test_leaves_of_hashed_keys_are_well_filled(count):
    node = build({f"user{n}": () for n in range(count)})
    assert count / len(list(node.leaves())) > LEAF_SIZE / 5


def test_keys_with_one_hash_share_a_leaf(monkeypatch):
    monkeypatch.setattr(positions, "crc32", lambda data: 0)
    node = build({str(n): (n,) for n in range(200)}).set("x", (0,)).set(5, (5,))
    assert (node.size, node.get("150"), node.get("x"), node.get(5)) == (202, (150,), (0,), (5,))


def test_positions_are_part_of_the_format():
    keys = [-5, 3.0, "a", "é", b"a", 0.5, (1, "a"), (1.0, "a")]
    assert list(map(positions.position, keys)) == [
        -5,
        3,
        976088976,
        58794831,
        311583168,
        552967103,
        781815832,
        781815832,
    ]
