"""A remote that is damaged or lies is refused, and nothing local changes."""

import os
import sqlite3
from contextlib import closing
from hashlib import sha256
from pathlib import Path

import pytest
from msgspec.msgpack import decode, encode

import pbranch
from pbranch.rowmap.positions import enclosing
from pbranch.rowmap.trie import LEAF_SIZE
from persistence import format
from persistence.format import Blob
from tests.platforms import require

HEAD = b"pbranch remote 1\n"


class Forgery:
    """The second push to a folder, of one commit, to alter and then store with right digests."""

    def __init__(self, folder):
        self.folder, self.entry_path = folder, folder / "log" / "0000000002"
        self.entry = decode(self.entry_path.read_bytes()[len(HEAD) : -32])
        _, _, self.branches, self.tags, self.digests = self.entry[2]
        self.listed = self.entry[3][-1]
        self.pack_path = folder / "packs" / self.listed[1].hex()
        self.commits, self.nodes = decode(self.pack_path.read_bytes()[len(HEAD) :])
        self.id = self.branches["main"]
        self.links = self.commits[self.id][0]

    def read(self, name):
        return next(format.unpack(*node[1:], name) for node in self.nodes if node[0] == name)

    def node(self, payload, *links):
        blob = Blob(list(links), payload)
        self.nodes.append([format.digest(blob, b""), *format.pack(blob)])
        return self.nodes[-1][0]

    def rows(self, size, root, counter=0):
        catalog = self.read(self.links[0]).links[0]
        self.links[0] = self.node(b"S" + encode([[size, counter]]), catalog, root)

    def leaf(self, rows):
        return self.node(b"L" + encode(rows))

    def definition(self, sql):
        (catalog, root), payload = self.read(self.links[0])
        found = decode(self.read(catalog).payload[1:])
        found[0][0][2] = sql
        self.links[0] = self.node(payload, self.node(b"C" + encode(found)), root)

    def info(self, *fields):
        self.commits[self.id][1] = encode(fields)

    def reuse_the_parents_id(self):
        self.commits[self.links[1]] = [[self.links[0]], self.commits[self.id][1]]

    def reuse_an_id_as_the_tip(self):
        self.reuse_the_parents_id()
        self.id = self.branches["main"] = self.links[1]

    def store(self):
        if self.id in self.commits:
            self.digests[self.id] = format.digest(Blob(*self.commits[self.id]), self.id)
        self.store_pack(HEAD + encode([self.commits, self.nodes]))

    def store_pack(self, data):
        self.listed[1:] = sha256(data).digest(), len(data)
        (self.folder / "packs" / self.listed[1].hex()).write_bytes(data)
        self.store_entry()

    def store_entry(self, data=None):
        data = data or HEAD + encode(self.entry)
        self.entry_path.write_bytes(data + sha256(data).digest())


@pytest.fixture
def lin(db, users, tmp_path):
    """A clone that lacks the last push."""
    db.remote("origin", f"{tmp_path}/hub/")
    db.push()
    with pbranch.clone(tmp_path / "hub", tmp_path / "lin.db") as clone:
        db["main"].drop_table("users")
        db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"}).put(1, {"n": 1})
        db.push()
        yield clone


@pytest.fixture
def forgery(lin, tmp_path):
    return Forgery(tmp_path / "hub")


def contents(path):
    with closing(sqlite3.connect(path)) as connection:
        return list(connection.iterdump())


def assert_refused(lin, folder, message, remote="hub", clone=True):
    before, files = contents(folder / "lin.db"), set(os.listdir(folder))
    with pytest.raises(pbranch.CorruptError, match=f"{remote}/? is .*({message})"):
        lin.pull(folder / remote)
    if clone:
        with pytest.raises(pbranch.CorruptError, match=f"{remote}/? is "):
            pbranch.clone(folder / remote, folder / "new.db")
    assert contents(folder / "lin.db") == before and lin.check() == []
    assert {name for name in os.listdir(folder) if not name.startswith(remote)} <= files


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def link_outside(path):
    require("symlinks")
    path.symlink_to(path.rename(Path(path.anchor, *path.parts[: path.parts.index("hub")], "out")))


ACCIDENTS = {
    "flipped": (flip, "digest"),
    "truncated": (lambda path: os.truncate(path, 40), "digest"),
    "emptied": (lambda path: os.truncate(path, 0), "digest"),
    "oversized": (lambda path: os.truncate(path, 200 << 20), "larger than"),
    "a folder": (lambda path: path.unlink() or path.mkdir(), "not a file"),
    "a link": (link_outside, "a link"),
    "under a link": (lambda path: link_outside(path.parent), "a link"),
}


@pytest.mark.parametrize("which", ["pack_path", "entry_path"])
@pytest.mark.parametrize("name", ACCIDENTS)
def test_a_damaged_object(lin, forgery, tmp_path, which, name):
    damage, message = ACCIDENTS[name]
    damage(getattr(forgery, which))
    assert_refused(lin, tmp_path, message)


OBJECTS = {
    "no pack": (lambda f: f.pack_path.unlink(), "missing"),
    "huge pack": (lambda f: f.listed.__setitem__(2, 1 << 40) or f.store_entry(), "limit"),
    "path for a pack": (lambda f: f.listed.__setitem__(1, "../x") or f.store_entry(), "malformed"),
    "unlisted pack": (lambda f: f.entry[3].pop() and f.store_entry(), "missing"),
    "malformed pack": (lambda f: f.store_pack(HEAD + b"\x91\x01"), "malformed"),
    "malformed entry": (lambda f: f.store_entry(HEAD + b"\x91" * 5000), "malformed"),
    "misplaced entry": (lambda f: f.entry.__setitem__(0, 7) or f.store_entry(), "number 7"),
    "other digest": (lambda f: f.digests.update({f.id: bytes(20)}) or f.store_entry(), "digest"),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_an_entry_that_does_not_hold(lin, forgery, tmp_path, name):
    forge, message = OBJECTS[name]
    forge(forgery)
    assert_refused(lin, tmp_path, message)


def misplace(f):
    low, shift, slots = enclosing(0, 9999)
    leaves = [f.leaf({start + n: [0] for n in range(LEAF_SIZE)}) for start in (1 << shift, 0)]
    sizes = [LEAF_SIZE] * 2 + [0] * (slots - 2)
    f.rows(2 * LEAF_SIZE, f.node(b"I" + encode([low, shift, sizes]), *leaves))


CONTENTS = {
    "no commit": (lambda f: f.commits.clear(), "commit .* missing"),
    "no parent": (lambda f: f.links.append(bytes(20)), "commit .* missing"),
    "its own parent": (lambda f: f.links.append(f.id), "older"),
    "no snapshot": (lambda f: f.links.clear(), "malformed"),
    "no leaf": (lambda f: f.rows(1, bytes(20)), "node .* missing"),
    "wrong node": (lambda f: f.nodes[-1].__setitem__(2, b"\0L\x80"), "digest"),
    "malformed info": (lambda f: f.info(1, 2), "malformed"),
    "far future": (lambda f: f.info("", "", 2**62, 2**62), "malformed"),
    "before its parent": (lambda f: f.info("", "", 1, 1), "older"),
    "malformed snapshot": (lambda f: f.links.__setitem__(0, f.node(b"S!")), "malformed"),
    "malformed leaf": (lambda f: f.rows(1, f.node(b"L\xc1")), "malformed"),
    "miscounted leaf": (lambda f: f.rows(2, f.leaf({1: [1]})), "malformed"),
    "nested cell": (lambda f: f.rows(1, f.leaf({1: [[1]]})), "malformed"),
    "wide row": (lambda f: f.rows(1, f.leaf({1: [1, 2]})), "does not fit"),
    "huge counter": (lambda f: f.rows(1, f.leaf({1: [1]}), 2**63), "counter"),
    "misplaced rows": (misplace, "out of place"),
    "unfit patch": (
        lambda f: f.rows(1, f.node(b"P" + encode({1: [[5], [6]]}), f.leaf({1: [1]}))),
        "patch",
    ),
    "no definition": (lambda f: f.definition("ATTACH ':memory:' AS x"), "not a definition"),
    "reused parent": (Forgery.reuse_the_parents_id, "differs"),
    "branch and tag": (lambda f: f.tags.update(main=f.id), "both"),
    "escape in a name": (lambda f: f.tags.update({"\x1b[2J": f.id}), "a ref"),
    "empty name": (lambda f: f.branches.update({"": f.id}), "a ref"),
    "relative name": (lambda f: f.branches.update({"main~1": f.id}), "a ref"),
    "long name": (lambda f: f.branches.update({"x" * 9999: f.id}), "a ref"),
}


@pytest.mark.parametrize("name", CONTENTS)
def test_right_digests_over_wrong_contents(lin, forgery, tmp_path, name):
    forge, message = CONTENTS[name]
    forge(forgery)
    forgery.store()
    # To a clone, another commit without parents is an unrelated history.
    assert_refused(lin, tmp_path, message, clone=name != "reused parent")


def test_an_id_that_is_reused_for_a_tip(lin, forgery, tmp_path):
    forgery.reuse_an_id_as_the_tip()
    forgery.store()
    assert_refused(lin, tmp_path, "differs", clone=False)


def test_a_sound_forgery_is_taken(lin, forgery):
    forgery.rows(1, forgery.leaf({7: [8]}))
    forgery.store()
    lin.pull()
    assert dict(lin["main"]["t"]) == {7: {"n": 8}}


def test_nobody_pushes_into_the_gap_of_a_lost_entry(db, lin, forgery, tmp_path):
    db["main"].commit("Third"), db.push()
    forgery.entry_path.unlink()
    assert_refused(lin, tmp_path, "0002 is missing", clone=False)
    lin["main"].commit("Mine")
    with pytest.raises(pbranch.CorruptError, match="0002 is missing"):
        lin.push()
    assert not forgery.entry_path.exists()


def test_a_newer_layout(lin, forgery):
    forgery.store_entry(b"pbranch remote 3\n")
    with pytest.raises(pbranch.FormatError, match="newer pbranch"):
        lin.fetch()


@pytest.mark.parametrize("damage", ["DELETE FROM node", "UPDATE node SET data = x'00'"])
def test_a_damaged_file(db, lin, tmp_path, damage):
    db.backup(tmp_path / "copy.db")
    with closing(sqlite3.connect(tmp_path / "copy.db")) as connection, connection:
        connection.execute(f"{damage} WHERE data = ?", (b"\0L" + encode({1: [1]}),))
        assert connection.total_changes == 1
    assert_refused(lin, tmp_path, "node", remote="copy.db")
