"""What is refused says why, and leaves the local file as it was."""

import os

import pytest

import pbranch
from pbranch.errors import BusyError, InputError, ReadOnlyError, StorageError
from pbranch.remotes import bucket_log
from pbranch.remotes.buckets import Folder
from tests.remotes.servers import serving


@pytest.fixture
def pets(db):
    table = db["main"].create_table("pets", {"name": "TEXT"})
    db["main"].commit("Add pets")
    return table


def refused_push(db, remote, error, match):
    db["main"]["pets"].put("Rex")
    before = db["main"].head, db.reflog()
    with pytest.raises(error, match=match):
        db.push(remote)
    assert (db["main"].head, db.reflog()) == before
    assert list(db["main"]["pets"]) == ["Rex"]


def test_a_push_onto_uncommitted_rows_commits_nothing(db, pets, path, tmp_path):
    with pbranch.clone(path, tmp_path / "other.db") as other:
        other["main"]["pets"].put("Tom")
    refused_push(db, tmp_path / "other.db", InputError, "uncommitted changes")


def test_a_push_to_a_read_only_file_commits_nothing(db, pets, tmp_path, monkeypatch):
    other = str(tmp_path / "other.db")
    db.backup(other)
    monkeypatch.setattr(os, "access", lambda path, mode: (path, mode) != (other, os.W_OK))
    refused_push(db, other, ReadOnlyError, "can only be read")


def test_a_push_to_a_web_server_commits_nothing(db, pets):
    with serving(lambda request: (404, b"")) as url:
        refused_push(db, url, ReadOnlyError, "can only be read")


def test_a_clone_into_a_read_only_folder_names_the_file(db, path, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    with pytest.raises(StorageError, match=r"new\.db: its folder is read-only"):
        pbranch.clone(path, tmp_path / "new.db")


@pytest.mark.parametrize("host", ["[x", "[x]", "127.0.0.1:99999", "127.0.0.1:x", ":80"])
def test_a_malformed_host_or_port_is_not_stored(db, host):
    with pytest.raises(InputError, match="is not a URL"):
        db.remote("origin", f"http://{host}/shop/")
    assert not db.remotes


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_pack_that_another_push_is_writing_is_no_damage(
    db, pets, tmp_path, monkeypatch, refusals
):
    create, left = Folder.create, iter(range(refusals))

    def contended(folder, name, data):
        if name.startswith("packs/") and next(left, None) is not None:
            return False
        return create(folder, name, data)

    monkeypatch.setattr(Folder, "create", contended)
    monkeypatch.setattr(bucket_log.time, "sleep", lambda seconds: None)
    if refusals == 100:
        with pytest.raises(BusyError, match="another push is writing"):
            db.push(f"{tmp_path}/shared/")
        monkeypatch.setattr(Folder, "create", create)
    db.push(f"{tmp_path}/shared/")
    with pbranch.clone(tmp_path / "shared", tmp_path / "other.db") as other:
        assert other["main"].head == db["main"].head


def test_a_clone_needs_a_path(db, path):
    with pytest.raises(InputError, match="is not a path"):
        pbranch.clone(path, "new\0.db")
