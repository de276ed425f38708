"""The key-value store and the MVCC table."""

from hashlib import sha256

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pbranch
from pbranch.frontends.protocol.kv import KeyValueShell
from pbranch.frontends.protocol.mvcc import run_workload
from tests.helpers import run

GOLDEN = [
    (42, 500, 32, "e8ccacd39d8535c1ed101f0bc8b7a0799f56468a384da9284d4768cd8b3a3aab"),
    (7, 2000, 128, "dd1d6bb7fec1ffc9f71f01e75a58166b04517a669495af2aa2da432d4722db69"),
]
names, values = st.sampled_from(["a", "B", "10", "9", "é"]), st.sampled_from(["1", "01", "x,y"])
commands = st.one_of(
    st.tuples(st.just("SET"), names, values),
    st.tuples(st.sampled_from(["GET", "UNSET"]), names),
    st.tuples(st.just("EQUALTO"), values),
    st.tuples(st.sampled_from(["BEGIN", "BEGIN", "ROLLBACK", "COMMIT"])),
)


def model(script, strict):
    stack = [{}]
    for verb, *words in script:
        pairs = stack[-1]
        if verb == "SET":
            pairs[words[0]] = words[1]
        elif verb == "GET":
            yield pairs.get(words[0], "ERROR" if strict else "NULL")
        elif verb == "UNSET":
            yield from ["ERROR"] * (pairs.pop(words[0], None) is None and strict)
        elif verb == "EQUALTO":
            yield " ".join(sorted(name for name in pairs if pairs[name] == words[0])) or "NONE"
        elif verb == "BEGIN":
            stack.append(dict(pairs))
        elif len(stack) > 1:
            stack = stack[:-1] if verb == "ROLLBACK" else [pairs]
        elif strict or verb == "ROLLBACK":
            yield "ERROR" if strict else "INVALID ROLLBACK"


@pytest.mark.parametrize("dialect", ["null", "error"])
@given(script=st.lists(commands, min_size=10, max_size=60))
def test_both_dialects_agree_with_a_model(dialect, script):
    shell = KeyValueShell(pbranch.open(), "main", dialect)
    replies = shell.replies([" ".join(command) for command in script])
    assert list(replies) == list(model(script, dialect == "error"))


def test_pairs_on_a_file_are_an_ordinary_table(path):
    done = run("kv", path, stdin=b"SET a 1\nSET a\nFLY\nget a\nBEGIN\nSET lost 1\nEND\nGET a\n")
    first, second, value = done.stdout.decode().splitlines()
    assert (first[:6], second[:6], value, done.returncode) == ("ERROR ", "ERROR ", "1", 0)
    with pbranch.open(path) as db:
        db.branch("b")
        run("kv", path, "--branch", "b", stdin=b"SET b 1\n")
        db.merge("b")
        store = pbranch.KeyValueStore(db)
        assert (dict(store), store.find("1")) == ({"a": "1", "b": "1"}, ["a", "b"])


def test_a_table_of_another_shape_is_refused(db, users):
    with pytest.raises(pbranch.InputError, match="exists"):
        pbranch.KeyValueStore(db, table="users")


@pytest.mark.parametrize(("seed", "ops", "keys", "expected"), GOLDEN)
def test_golden_hashes(path, seed, ops, keys, expected):
    done = run("mvcc", "--seed", seed, "--ops", ops, "--keys", keys, "--scenario", "default")
    assert done.stdout.decode() == expected
    for start, stop in [(0, ops // 2), (ops // 2, ops)]:
        with pbranch.open(path) as db:
            run_workload(pbranch.MVCCTable(db), seed, stop, keys, start)
    with pbranch.open(path) as db:
        assert sha256(pbranch.MVCCTable(db).snapshot_bytes()).hexdigest() == expected


def test_tombstones():
    table = pbranch.MVCCTable()
    for k in (2, 1):
        table.insert(k, 10, "red")
    assert (table.delete(2), table.delete(2), table.update(2, 0, "red")) == (True, False, False)
    with pytest.raises(pbranch.InputError):
        table.insert(3, "many", "red")
    assert (table.get(2), table.find("red"), table.next_txid) == (None, [1], 4)
