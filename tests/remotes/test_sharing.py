"""Two copies exchange commits, through a third file and through a folder."""

import random
import shutil
from pathlib import Path

import pytest

import pbranch
from pbranch.remotes import bucket_log
from pbranch.remotes.buckets import Folder
from persistence.batch import NodeBatch
from tests.helpers import rows, sql
from tests.storage.test_released_formats import restore

on_a_folder = pytest.mark.parametrize("hub", ["hub/"], indirect=True)
on_a_file = pytest.mark.parametrize("hub", ["hub.db"], indirect=True)


@pytest.fixture
def ada(db, users, hub):
    db["main"].commit("Add users")
    db.remote("origin", hub)
    db.push() if hub.endswith("/") else db.backup(hub)
    return db


def add(db, key, branch="main"):
    db[branch]["users"].put(key, {"name": str(key)})
    return db[branch].commit(f"Add {key}")


def keys(db, ref="main"):
    return list(db.at(ref)["users"])


def test_a_clone_has_the_history_and_nothing_to_undo(ada, lin, hub):
    assert (lin["main"].log(), rows(lin["main"])) == (ada["main"].log(), rows(ada["main"]))
    assert {name: Path(place) for name, place in lin.remotes.items()} == {"origin": Path(hub)}
    assert lin.remotes["origin"].endswith("/") == hub.endswith("/")
    assert (lin.reflog(), lin.check()) == ([], [])


def test_only_what_is_lacking_travels_or_is_read(ada, lin, hub, monkeypatch, loads):
    ada["main"]["users"].put_many((n, {"name": f"{n * n:x}"}) for n in range(3, 8000))
    ada.push(), lin.pull()
    add(ada, 4000)
    stored, packs, add_packed = [], set(Path(hub).glob("packs/*")), NodeBatch.add_packed
    assert ada.push().commits == 1
    monkeypatch.setattr(NodeBatch, "add_packed", lambda b, n: stored.append(n) or add_packed(b, n))
    loads.clear()
    assert lin.fetch().commits == 1
    assert 0 < len(stored) <= 6 and len(loads) < 25
    assert sum(p.stat().st_size for p in set(Path(hub).glob("packs/*")) - packs) < 5000
    assert lin.fetch() == ada.push() == pbranch.Transfer({}, 0, [])


def test_tags_travel_with_their_branch_and_never_move(ada, lin):
    ada.branch("private")
    secret = add(ada, 9, "private")
    ada.tag("secret", "private"), ada.tag("v1"), ada.tag("v2"), ada.tag("origin/main")
    lin.tag("v2", add(lin, 3).id)
    assert set(ada.push().refs) == {"v1", "v2", "origin/main"}
    notices = []
    lin.fetch(on_notice=notices.append)
    assert lin.tags == {"v1": ada.tags["v1"], "v2": lin["main"].head.id}
    assert [notice.split()[1] for notice in notices] == ["origin/main", "v2"]
    lin.push(on_notice=notices.append)
    assert "tag v2 is not pushed" in notices[-1]
    with pytest.raises(pbranch.NotFoundError):
        lin.at(secret.id)


def test_copies_converge(ada, lin):
    add(ada, 3), add(lin, 4), add(lin, 5), ada.push()
    with pytest.raises(pbranch.InputError, match="pull first"):
        lin.push()
    assert lin["main"].ahead_behind() == {"origin/main": (2, 1)}
    merged = lin.pull().commit
    lin.push()
    assert len(merged.parents) == 2 and ada.pull().commit == merged == ada["main"].head
    assert keys(ada) == keys(lin) == [1, 2, 3, 4, 5]
    assert ada.pull().commit is lin.pull().commit is None
    assert ada["main"].ahead_behind() == {"origin/main": (0, 0)}


def test_a_conflict_and_a_dry_run_change_no_branch(ada, lin):
    ada["main"]["users"].put(1, {"age": 1}), ada.push()
    assert lin.pull(dry_run=True).diff.modified and lin["main"]["users"][1]["age"] == 36
    lin["main"]["users"].put(1, {"age": 2})
    before = lin["main"].head, rows(lin["main"])
    with pytest.raises(pbranch.MergeConflict):
        lin.pull()
    assert (lin["main"].head, rows(lin["main"])) == before
    lin.pull(resolve="theirs")
    assert lin["main"]["users"][1]["age"] == 1


def test_force_names_what_it_dropped(ada, lin):
    lost = [add(ada, 3), add(ada, 4)]
    ada.push(), add(lin, 5)
    assert lin.push(force=True).dropped == lost[::-1]
    ada.fetch()
    assert (keys(ada, "origin/main"), keys(ada)) == ([1, 2, 5], [1, 2, 3, 4])


def test_uncommitted_rows_survive_a_pull_and_its_undo(ada, lin):
    add(ada, 3), ada.push()
    lin["main"]["users"].put(4)
    head = lin["main"].head
    lin.pull()
    assert keys(lin) == [1, 2, 3, 4]
    assert lin.undo().label == "undo: pull origin/main into main"
    assert (keys(lin), lin["main"].head, len(lin["main"].status().added)) == ([1, 2, 4], head, 1)


def test_a_pull_creates_a_branch_and_undo_removes_it(ada, lin):
    ada.branch("a/b"), add(ada, 3, "a/b"), ada.push(branch="a/b")
    lin.pull(branch="a/b")
    assert keys(lin, "a/b") == [1, 2, 3]
    lin.undo()
    assert (list(lin), keys(lin, "origin/a/b")) == (["main"], [1, 2, 3])


@on_a_file
def test_uncommitted_rows_in_the_remote_stay_there(ada, hub):
    with pbranch.open(hub) as other:
        other["main"]["users"].put(7)
        add(ada, 3)
        for force in (False, True):
            with pytest.raises(pbranch.InputError, match="uncommitted changes in"):
                ada.push(force=force)
        notices = []
        ada.pull(on_notice=notices.append)
        assert (keys(other), keys(ada)) == ([1, 2, 7], [1, 2, 3])
        assert "main has uncommitted changes there" in notices[0]


def test_unrelated_histories(ada, lin, hub, tmp_path):
    with pbranch.open(tmp_path / "other.db") as other:
        for action in (other.fetch, other.pull, lambda at: other.push(at, force=True)):
            with pytest.raises(pbranch.InputError, match="unrelated history"):
                action(hub)
    assert lin.fetch().refs == {}


def test_counters_move_past_what_was_fetched(ada, lin):
    sql(ada["main"], "CREATE TABLE a (id INTEGER PRIMARY KEY AUTOINCREMENT); CREATE TABLE k (x)")
    sql(ada["main"], "PRAGMA user_version = -3; CREATE INDEX i ON k (x)")
    ada.push(), lin.pull()
    insert = "INSERT INTO a DEFAULT VALUES; INSERT INTO k VALUES (0);"
    sql(ada["main"], insert * 2), ada.push(), lin.fetch()
    sql(lin["main"], insert)
    assert list(lin["main"]["a"]) == list(lin["main"]["k"]) == [3]
    lin.pull()
    assert list(lin["main"]["a"]) == list(lin["main"]["k"]) == [1, 2, 3]


@pytest.mark.parametrize("through_a_folder", [False, True])
def test_copies_of_a_released_file_with_commits_in_its_journal(tmp_path, through_a_folder):
    old, folder = tmp_path / "old.db", f"{tmp_path}/hub/"
    restore(old, 1)
    paths = [shutil.copy(old, tmp_path / name) for name in ("a.db", "b.db")]
    original = old.read_bytes()
    with pbranch.open(paths[0]) as a, pbranch.open(paths[1]) as b:
        a["main"]["numbers"].put(100), b["main"]["numbers"].put(101)
        b.gc()
        a.fetch(old)
        with pbranch.clone(old, tmp_path / "c.db") as c:
            assert (c.tags, list(c), c.check()) == (a.tags, list(a), [])
            assert rows(c["main"]) == rows(a.at("fetched/main"))
        if through_a_folder:
            a.push(folder), b.pull(folder), b.push(folder), a.pull(folder)
        else:
            a["main"].commit("Add"), b.pull(paths[0]), b.push(paths[0])
        assert a["main"].head == b["main"].head and rows(a["main"]) == rows(b["main"])
        assert {100, 101} <= set(a["main"]["numbers"]) and a.check() == b.check() == []
    assert old.read_bytes() == original


def test_a_commit_that_was_collected_here_comes_back(ada, lin):
    first = add(ada, 3)
    ada.push(), lin.fetch()
    ada.branch("kept"), ada["main"].reset("main~1"), ada.push(force=True)
    lin.fetch(), lin.gc()
    with pytest.raises(pbranch.NotFoundError):
        lin.at(first.id)
    ada["main"].reset("kept"), add(ada, 4), ada.push(), lin.fetch(), lin.gc(), lin.pull()
    assert (keys(lin), lin.check()) == ([1, 2, 3, 4], [])


@on_a_folder
def test_an_emptied_folder_is_filled_again(ada, lin, hub):
    add(ada, 3), ada.push(), lin.pull()
    shutil.rmtree(hub)
    with pytest.raises(pbranch.NotFoundError, match="nothing has been pushed"):
        lin.fetch()
    for key in (4, 5, 6):  # so the entry that Lin saw last has a namesake
        add(ada, key), ada.push()
    lin.pull()
    assert keys(lin) == [1, 2, 3, 4, 5, 6]


@on_a_folder
def test_a_long_log(ada, lin, hub, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    for key in range(3, bucket_log.ROUND + 8):
        add(ada, key), ada.push()
    with pbranch.clone(hub, tmp_path / "late.db") as late:
        lin.pull()
        assert late["main"].log() == lin["main"].log() == ada["main"].log()
        assert late.check() == lin.check() == []
    add(ada, 0), ada.push()
    asked, get = [], Folder.get
    monkeypatch.setattr(Folder, "get", lambda *given: asked.append(given) or get(*given))
    assert lin.pull().diff.added and len(asked) <= 6


def test_sound_trees_of_any_shape_are_taken(ada, lin):
    chance, main = random.Random(1), ada["main"]
    words = main.create_table("words", {"word": "TEXT", "n": "INTEGER"})
    for step in range(12):
        spread, count = chance.choice([100, 10**4, 2**62]), chance.choice([1, 5, 300])
        for table, kind in ((main["users"], int), (words, str)):
            table.put_many({kind(chance.randrange(-spread, spread)): {} for _ in range(count)})
            for key in list(table)[: chance.choice([0, 1, 100])]:
                del table[key]
        if step % 5 == 4:
            sql(main, f"ALTER TABLE users ADD COLUMN c{step} DEFAULT 1")
        ada.push()
    lin.pull()
    assert (rows(lin["main"]), lin.check()) == (rows(main), [])


def test_refusals(ada, hub, path, tmp_path):
    (tmp_path / "text").write_text("not a database" * 20)
    (tmp_path / "empty").touch()
    for action, message in [
        (lambda: ada.fetch("orign"), "no remote 'orign'"),
        (lambda: ada.fetch(path), "this very file"),
        (lambda: ada.fetch(tmp_path / "text"), "text"),
        (lambda: ada.push(tmp_path / "absent.db"), "end a new folder with /"),
        (lambda: ada.push(branch="absent"), "no branch"),
        (lambda: ada.pull(branch="absent"), "no branch"),
        (lambda: ada.fetch(5), "a name, a path or a URL"),
        (lambda: ada.remote("a/b", hub), "not a remote's name"),
        (lambda: pbranch.open().fetch(hub), "in memory"),
        (lambda: pbranch.clone(hub, path), "exists already"),
        (lambda: pbranch.clone(tmp_path / "empty", tmp_path / "new.db"), "empty"),
        (lambda: pbranch.clone(hub, tmp_path / "absent" / "new.db"), "there is no folder"),
    ]:
        with pytest.raises(pbranch.Error, match=message):
            action()
    with ada.transaction(), pytest.raises(pbranch.InputError, match="inside a transaction"):
        ada.pull()


@pytest.mark.parametrize("option", ["by", "base", "resolve"])
def test_a_bad_option_is_refused_though_no_merge_is_needed(tmp_path, db, option):
    db.push(remote := f"{tmp_path}/remote/")
    with pytest.raises(pbranch.InputError, match=f"{option} must be"):
        db.pull(remote, **{option: "typo"})
