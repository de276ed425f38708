"""Fixtures for each kind of remote that can be pushed to.

PBRANCH_S3 adds an S3 server: `moto`, or the URL of one on loopback that takes the dummy keys.
"""

import os
import shutil
from contextlib import nullcontext
from itertools import count

import pytest

import pbranch
from tests.remotes.servers import TinyS3, moto, point_aws_at, serving

S3 = os.environ.get("PBRANCH_S3")
BUCKETS = ["s3"] if S3 else ["folder"]
KINDS = ["s3"] if S3 else ["folder", "file"]


@pytest.fixture(scope="session")
def s3_server():
    import botocore.session

    assert S3 == "moto" or S3.startswith("http://127.0.0.1:")
    bucket = f"test-{os.urandom(6).hex()}"
    with moto() if S3 == "moto" else nullcontext(S3) as endpoint:
        with pytest.MonkeyPatch.context() as patch:
            point_aws_at(patch, endpoint)
            client = botocore.session.Session().create_client(
                "s3", "us-east-1", endpoint_url=endpoint
            )
            client.create_bucket(Bucket=bucket)
        yield endpoint, bucket


@pytest.fixture
def store(monkeypatch):
    """A `TinyS3` that the AWS settings lead to. Retries do not wait."""
    store = TinyS3()
    with serving(store.answer) as store.url:
        point_aws_at(monkeypatch, store.url)
        monkeypatch.setattr("time.sleep", lambda seconds: None)
        yield store


@pytest.fixture
def new_pair(kind, tmp_path, request, monkeypatch):
    """Gives a new file with an empty table `t`, and the location of a remote that lacks the table."""
    first, serial = tmp_path / "first.db", count()
    pbranch.open(first).close()
    second = shutil.copy(first, tmp_path / "second.db")
    with pbranch.open(second) as db:
        db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
        db["main"].commit("Start")
    if kind == "s3":
        endpoint, bucket = request.getfixturevalue("s3_server")
        point_aws_at(monkeypatch, endpoint)

    def new_pair():
        folder = tmp_path / str(next(serial))
        folder.mkdir()
        if kind == "file":
            location = str(shutil.copy(first, folder / "remote.db"))
        elif kind == "s3":
            location = f"s3://{bucket}/{os.urandom(6).hex()}/"
        else:
            location = f"{folder}/remote/"
        return shutil.copy(second, folder / "ours.db"), location

    return new_pair


def add(db, key):
    db["main"]["t"].put(key, {"n": key})
    db["main"].commit(f"Add {key}")


def keys(db):
    return [key for key, _ in db["main"]["t"].items()]


def keys_at(location, folder):
    """What a new clone holds, which must be sound."""
    with pbranch.clone(location, folder / f"{os.urandom(6).hex()}.db") as db:
        assert db.check() == []
        return keys(db)
