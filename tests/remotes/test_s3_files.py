"""Import from, and export to, an s3:// URL."""

import os

import pytest

import pbranch
from tests.remotes.servers import point_aws_at
from tests.remotes.stores import S3

pytestmark = pytest.mark.skipif(not S3, reason="needs the server of `make s3`")


@pytest.fixture
def folder(s3_server, monkeypatch):
    endpoint, bucket = s3_server
    point_aws_at(monkeypatch, endpoint)
    return f"s3://{bucket}/exports"


@pytest.mark.parametrize("format", ["parquet", "csv", "xlsx", "sqlite"])
def test_a_table_goes_there_and_back(db, users, folder, format):
    url = f"{folder}/users.{format}"
    assert db["main"].export(url) == len(users)
    other = pbranch.open()["main"]
    other.import_file(url)
    assert dict(other["users"]) == dict(users)


def test_a_file_of_several_parts_and_the_terminal(db, path, folder, cli):
    table = db["main"].create_table("blobs", {"id": "INTEGER", "b": "BLOB"})
    table.put_many((n, {"b": os.urandom(1 << 20)}) for n in range(12))
    cli("export", str(path), f"{folder}/blobs.parquet")
    cli("import", "copy.db", f"{folder}/blobs.parquet")
    with pbranch.open("copy.db") as copy:
        assert dict(copy["main"]["blobs"]) == dict(table)


def test_what_is_not_there_is_named(db, folder):
    with pytest.raises(pbranch.StorageError, match=r"no file 's3://.*/none\.parquet'"):
        db["main"].import_file(f"{folder}/none.parquet")
    with pytest.raises(pbranch.InputError, match="names no file"):
        db["main"].import_file(f"{folder}/")
