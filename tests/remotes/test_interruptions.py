"""Kills, lost replies and races: every acknowledged push is there, and trying again succeeds."""

import faulthandler
import multiprocessing
import os
import shutil
import sys
from http.client import HTTPConnection
from itertools import count

import pytest

import pbranch
from pbranch.remotes.buckets import Folder
from pbranch.remotes.s3 import S3Bucket
from persistence.file import File
from tests.platforms import KILL, KILLED, has
from tests.remotes.servers import serving
from tests.remotes.stores import BUCKETS, KINDS, S3, add, keys, keys_at

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
PROCESSES = multiprocessing.get_context("fork" if has("fork") else "spawn")
STEPS = [
    (os, "link"),
    (os, "replace"),
    (S3Bucket, "create"),
    (S3Bucket, "replace"),
    (File, "commit"),
]


def start(work, *arguments):
    process = PROCESSES.Process(target=child, args=(work, *arguments))
    process.start()
    return process


def child(work, *arguments):
    faulthandler.dump_traceback_later(120, exit=True, file=sys.__stderr__)
    work(*arguments)


def die_at(step, verb, path, location):
    """The steps are the moments before each write takes effect, here or there, and the end."""
    steps = count()

    def tick():
        if next(steps) == step:
            os.kill(os.getpid(), KILL)

    def ticking(function):
        return lambda *arguments: tick() or function(*arguments)

    with pbranch.open(path) as db:
        for owner, name in STEPS:
            setattr(owner, name, ticking(getattr(owner, name)))
        getattr(db, verb)(location)
        tick()


def was_killed(*arguments):
    process = start(die_at, *arguments)
    process.join()
    assert process.exitcode in (0, KILLED)
    return process.exitcode != 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_first", [True, False], ids=["first", "later"])
def test_a_push_killed_at_each_step(new_pair, tmp_path, is_first):
    outcomes, before = set(), () if is_first else (1,)
    for step in count():
        path, location = new_pair()
        with pbranch.open(path) as db:
            if not is_first:
                add(db, 1)
                db.push(location)
            db["main"]["t"].put(2, {"n": 2})
        killed = was_killed(step, "push", path, location)
        try:
            found = tuple(keys_at(location, tmp_path))
        except pbranch.NotFoundError:
            found = ()
        outcomes.add(found)
        if not killed:
            assert found == (*before, 2)
            break
        with pbranch.open(path) as db:
            assert (db.check(), keys(db)) == ([], [*before, 2])
            db.push(location)
        assert keys_at(location, tmp_path) == [*before, 2]
    assert outcomes == {before, (*before, 2)}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("verb", ["fetch", "pull"])
def test_a_fetch_killed_at_each_step(new_pair, tmp_path, verb):
    path, location = new_pair()
    with pbranch.open(path) as db:
        db.push(location)
        with pbranch.clone(location, tmp_path / "behind.db") as behind:
            behind["main"]["t"].put(9, {"n": 9})
        add(db, 1)
        db.tag("v1")
        db.push(location)
    outcomes = set()
    for step in count():
        copy = shutil.copy(tmp_path / "behind.db", tmp_path / f"copy{step}.db")
        killed = was_killed(step, verb, copy, location)
        with pbranch.open(copy) as db:
            assert db.check() == []
            outcomes.add((len(db.at("origin/main")["t"]), "v1" in db.tags))
            db.pull()
            assert (db.check(), keys(db)) == ([], [1, 9])
        if not killed:
            break
    assert outcomes == {(0, False), (1, True)}


@pytest.mark.parametrize("kind", BUCKETS)
@pytest.mark.parametrize("lost", ["pbranch", "packs/", "log/"])
@pytest.mark.parametrize("then", ["error", "already exists", "error, and no reading back"])
def test_the_reply_to_a_write_that_landed_is_lost(new_pair, kind, tmp_path, lost, then):
    path, location = new_pair()
    bucket = S3Bucket if kind == "s3" else Folder
    create = bucket.create

    def fail(*arguments):
        raise pbranch.StorageError("the connection broke")

    def losing(self, name, data):
        created = create(self, name, data)
        if not name.startswith(lost):
            return created
        if then == "error, and no reading back":
            patch.setattr(bucket, "get", fail)
        return False if then == "already exists" else fail()

    with pbranch.open(path) as db:
        add(db, 1)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(bucket, "create", losing)
            if then == "already exists" or (then == "error" and lost != "pbranch"):
                assert list(db.push(location).refs) == ["main"]
                assert keys_at(location, tmp_path) == [1]
            else:
                with pytest.raises(pbranch.StorageError, match="the connection broke"):
                    db.push(location)
        db.push(location)
    assert keys_at(location, tmp_path) == [1]
    assert bucket(location).get("log/0000000002", 1 << 20) is None


@pytest.mark.skipif(not S3, reason="needs an S3 server: `make s3`")
@pytest.mark.parametrize("kind", ["s3"])
@pytest.mark.parametrize("instead", [None, (503, b"")])
def test_replies_lost_on_the_wire(new_pair, s3_server, tmp_path, monkeypatch, instead):
    path, location = new_pair()
    written = set()

    def relay(request):
        server = HTTPConnection(s3_server[0].removeprefix("http://"))
        server.request(request.command, request.path, request.body, dict(request.headers))
        with server.getresponse() as reply:
            answer = reply.status, reply.read()
        server.close()
        if request.command == "GET" or request.path in written:
            return answer
        written.add(request.path)
        return instead

    with serving(relay) as endpoint, pbranch.open(path) as db:
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        add(db, 1)
        assert list(db.push(location).refs) == ["main"]
        add(db, 2)
        assert list(db.push(location).refs) == ["main"]
        assert keys_at(location, tmp_path) == [1, 2]
    assert sum("/log/" in name for name in written) == 2


def push_until_it_lands(path, location, key, barrier):
    with pbranch.open(path, timeout=60) as db:
        add(db, key)
        db.branch(f"own{key}")
        barrier.wait()
        db.push(location, f"own{key}")
        for _ in range(8):  # each refusal means that another pusher is done
            try:
                db.push(location)
                return
            except pbranch.InputError as error:
                assert "pull first" in str(error)
                db.pull(location)
        raise AssertionError("the push never landed")


@pytest.mark.parametrize("kind", KINDS)
def test_eight_pushers_race(new_pair, tmp_path):
    path, location = new_pair()
    barrier = PROCESSES.Barrier(8)
    copies = [shutil.copy(path, tmp_path / f"pusher{key}.db") for key in range(8)]
    pushers = [
        start(push_until_it_lands, c, location, key, barrier) for key, c in enumerate(copies)
    ]
    for pusher in pushers:
        pusher.join()
    assert [pusher.exitcode for pusher in pushers] == [0] * 8
    with pbranch.clone(location, tmp_path / "all.db") as db:
        assert (db.check(), keys(db)) == ([], list(range(8)))
        assert all(db[f"own{key}"]["t"][key]["n"] == key for key in range(8))
