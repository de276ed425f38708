"""Entries of a remote's log are gone. Nobody may take an entry before the gap for the last."""

import shutil

import pytest

import pbranch
from pbranch.remotes.buckets import Folder
from tests.remotes.servers import s3_error
from tests.remotes.stores import add, keys
from tests.remotes.traffic import counting

PUSHES = 8
GAPS = [(2, 3), (2, 3, 4, 5, 6, 7), (1, 2), (3, 4, 5), (7, 8), (8,)]


@pytest.fixture
def hub(db, tmp_path, monkeypatch):
    """A folder that `db` has pushed to eight times. early.db was cloned after the first."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
    db.remote("origin", f"{tmp_path}/hub/")
    for key in range(1, PUSHES + 1):
        add(db, key), db.push()
        if key == 1:
            pbranch.clone(tmp_path / "hub", tmp_path / "early.db").close()
    return tmp_path / "hub"


def lose(hub, numbers):
    for number in numbers:
        (hub / "log" / f"{number:010}").unlink()


def as_an_older_release_left_it(hub):
    (hub / "newest").unlink(missing_ok=True)


def served(hub, store, kind):
    """The location of the folder's objects as this kind of remote."""
    files = [path for path in hub.rglob("*") if path.is_file()]
    store.objects = {f"/bucket/{p.relative_to(hub).as_posix()}": p.read_bytes() for p in files}
    return {"folder": f"{hub}/", "s3": "s3://bucket", "web": f"{store.url}/bucket"}[kind]


def assert_all_is_refused(hub, store, kind, gap):
    with pbranch.open(hub.parent / "early.db") as early:
        early.remote("origin", location := served(hub, store, kind))
        before = sorted(hub.rglob("*")), dict(store.objects)
        add(early, 100)
        for action in (
            lambda: pbranch.clone(location, hub.parent / "new.db"),
            early.fetch,
            early.pull,
            early.push,
            lambda: early.push(force=True),
        ):
            with pytest.raises(pbranch.CorruptError, match=f"log/{gap[0]:010} is missing"):
                action()
        assert keys(early) == [1, 100]
    assert (sorted(hub.rglob("*")), store.objects) == before


@pytest.mark.parametrize(
    ("kind", "gap"),
    [(kind, gap) for kind in ("folder", "web") for gap in GAPS] + [("s3", (2, 3)), ("s3", (7, 8))],
    ids=str,
)
def test_a_gap_is_refused(hub, store, kind, gap):
    lose(hub, gap)
    assert_all_is_refused(hub, store, kind, gap)


@pytest.mark.parametrize("kind", ["folder", "s3", "web"])
def test_a_gap_is_refused_in_the_remote_of_an_older_release(hub, store, kind):
    as_an_older_release_left_it(hub)
    lose(hub, gap := (2, 3, 4, 5, 6, 7))
    assert_all_is_refused(hub, store, kind, gap)


def test_a_long_gap_is_refused_by_a_web_remote(db, hub, store):
    for key in range(9, 50):
        add(db, key), db.push()
    lose(hub, gap := range(2, 49))
    assert_all_is_refused(hub, store, "web", gap)


def test_probes_that_step_over_a_gap_find_the_newest_rows(hub, store, tmp_path):
    lose(hub, (4, 5, 6))
    with pbranch.clone(served(hub, store, "web"), tmp_path / "new.db") as copy:
        assert len(keys(copy)) == PUSHES


def test_a_store_that_refuses_listings_is_probed(hub, store, tmp_path):
    store.intercept = lambda request: "?" in request.path and s3_error(403, "AccessDenied")
    with pbranch.clone(served(hub, store, "s3"), tmp_path / "whole.db") as copy:
        assert len(keys(copy)) == PUSHES
    lose(hub, (2, 3))
    assert_all_is_refused(hub, store, "s3", (2, 3))


def test_a_copy_misses_the_last_entries_that_it_once_saw(db, hub):
    as_an_older_release_left_it(hub)
    lose(hub, (7, 8))
    with pytest.raises(pbranch.CorruptError, match="0007 is missing"):
        db.push()


@pytest.mark.parametrize("kind", ["folder", "s3", "web"])
@pytest.mark.parametrize("note", [None, b"", b"pbranch remote 2\n\x02"])
def test_a_whole_log_is_read_whatever_became_of_the_note(hub, store, tmp_path, kind, note):
    as_an_older_release_left_it(hub)
    if note is not None:
        (hub / "newest").write_bytes(note)
    (hub / "log" / "0000000011.partial").touch()
    with pbranch.clone(served(hub, store, kind), tmp_path / "new.db") as copy:
        assert len(keys(copy)) == PUSHES


def test_an_entry_that_a_listing_misses_is_no_gap(hub, tmp_path, monkeypatch):
    monkeypatch.setattr(Folder, "names_after", lambda *_: ["log/0000000001", "log/0000000004"])
    with pbranch.clone(hub, tmp_path / "new.db") as copy:
        assert len(keys(copy)) == PUSHES


def test_the_ways_out_that_the_error_names(db, hub, tmp_path):
    backup = shutil.copytree(hub, tmp_path / "backup")
    lose(hub, (2, 3))
    db.push(f"{tmp_path}/anew/")
    shutil.copytree(backup, hub, dirs_exist_ok=True)
    for location in (hub, tmp_path / "anew"):
        with pbranch.clone(location, f"{location}.db") as copy:
            assert keys(copy) == keys(db)


def test_the_requests_of_a_push_and_a_pull(db, hub, tmp_path):
    with pbranch.clone(hub, tmp_path / "new.db") as copy:
        add(db, 9)
        with counting() as pushing:
            db.push()
        with counting() as pulling:
            copy.pull()
    assert (len(pushing), len(pulling)) == (6, 5)
