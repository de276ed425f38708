"""Import from, and export to, an s3:// URL."""

import os

import pandas
import pytest

import pbranch
from pbranch import s3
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


def test_a_folder_and_one_of_its_parts_keep_their_partition_columns(folder, tmp_path):
    frame = pandas.DataFrame({"id": [1, 2], "city": ["New York", "a/b"]})
    frame.to_parquet(tmp_path, partition_cols=["city"], basename_template="{i}.parquet")
    client, (bucket, prefix) = s3.client(folder), s3.split(f"{folder}/sales/")
    client.put_object(Bucket=bucket, Key=f"{prefix}_SUCCESS", Body=b"")
    for part in tmp_path.glob("*/*"):
        client.upload_file(str(part), bucket, f"{prefix}{part.parent.name}/{part.name}")
    main = pbranch.open()["main"]
    main.import_file(f"{folder}/sales/")
    assert dict(main["sales"]) == {1: {"city": "New York"}, 2: {"city": "a/b"}}
    main.import_file(f"{folder}/sales/city=New%20York/0.parquet", table="part")
    assert dict(main["part"]) == {1: {"city": "New York"}}
    with pytest.raises(pbranch.StorageError, match="folder ends in a slash"):
        main.import_file(f"{folder}/sales")


def test_what_is_not_there_is_named(db, folder):
    with pytest.raises(pbranch.StorageError, match=r"no file 's3://.*/none\.parquet'"):
        db["main"].import_file(f"{folder}/none.parquet")
    with pytest.raises(pbranch.InputError, match="names no file"):
        db["main"].import_file(f"{folder}/")
