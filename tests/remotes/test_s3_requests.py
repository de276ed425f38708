"""Requests to S3 are signed, checked and retried as botocore's are."""

import json
import sys
import zlib
from base64 import b64encode
from datetime import UTC, datetime, timedelta

import botocore.session
import pytest

import pbranch
from tests.remotes.servers import KEY, SECRET, s3_error

URL = "s3://bucket/shop"


def plain_client(store):
    return botocore.session.Session().create_client(
        "s3",
        "us-east-1",
        endpoint_url=store.url,
        aws_access_key_id=KEY,
        aws_secret_access_key=SECRET,
    )


def puts(store):
    return [request for request in store.requests if request.command == "PUT"]


def reply_to_puts(store, replies):
    """None in the list lets a PUT through, as all are once the list is used up."""
    left = iter(replies)
    store.intercept = lambda request: request.command == "PUT" and next(left, None)


def assert_is_cloned(db, tmp_path):
    with pbranch.clone(URL, tmp_path / "copy.db") as copy:
        assert copy["main"].head == db["main"].head


def test_credentials_that_expire_are_refreshed(store, db, tmp_path, monkeypatch):
    first, later = tmp_path / "first.json", tmp_path / "later.json"
    for file, minutes in ((first, 5), (later, 600)):  # botocore renews in the last 10 minutes
        expiry = (datetime.now(UTC) + timedelta(minutes=minutes)).isoformat()
        keys = {"AccessKeyId": file.stem, "SecretAccessKey": SECRET, "Expiration": expiry}
        file.write_text(json.dumps({"Version": 1, **keys}))
    program = f'"{sys.executable}" -S -c "import sys; print(open(sys.argv[1]).read())" "{first}"'
    (tmp_path / "config").write_text(f"[default]\ncredential_process = {program}")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID"), monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    store.intercept = lambda request: first.write_text(later.read_text()) and None
    db.push(URL)
    signed = [request.headers["Authorization"] for request in store.requests]
    assert "Credential=first/" in signed[0] and "Credential=later/" in signed[-1]


@pytest.mark.parametrize(
    ("status", "code"),
    [(400, "RequestTimeout"), (503, "SlowDown"), (500, "InternalError"), (403, "AccessDenied")],
)
def test_a_put_is_tried_as_often_as_by_botocore(store, db, status, code):
    reply_to_puts(store, [s3_error(status, code)] * 99)
    with pytest.raises(botocore.exceptions.ClientError):
        plain_client(store).put_object(Bucket="bucket", Key="x", Body=b"x")
    tries = len(puts(store))
    with pytest.raises(pbranch.StorageError):
        db.push(URL)
    assert len(puts(store)) == 2 * tries and (tries > 1) == (status != 403)


def test_a_push_outlasts_request_timeouts(store, db, users, tmp_path):
    reply_to_puts(store, [s3_error(400, "RequestTimeout"), None] * 9)
    db.push(URL)
    assert_is_cloned(db, tmp_path)


def test_every_put_has_the_checksum_that_botocore_gives(store, db, users):
    db.push(URL)
    db["main"].export(f"{URL}/users.csv")
    plain_client(store).put_object(Bucket="bucket", Key="x", Body=b"x")
    for request in puts(store):
        crc = b64encode(zlib.crc32(request.body).to_bytes(4, "big")).decode()
        assert request.headers["x-amz-checksum-crc32"] == crc


@pytest.mark.parametrize("before", [0, 1])
def test_a_conflict_does_not_pass_for_a_refusal_to_overwrite(store, db, users, before):
    store.overwrites = True
    reply_to_puts(store, [None] * before + [s3_error(409, "ConditionalRequestConflict")])
    with pytest.raises(pbranch.StorageError, match="overwrote"):
        db.push(URL)


def test_a_push_outlasts_conflicts(store, db, users, tmp_path):
    reply_to_puts(store, [s3_error(409, "ConditionalRequestConflict"), None] * 9)
    db.push(URL)
    assert_is_cloned(db, tmp_path)


@pytest.mark.parametrize(
    "refusal",
    [
        s3_error(400, "AuthorizationHeaderMalformed", "<Region>eu-south-1</Region>"),
        s3_error(301, "PermanentRedirect", "", {"x-amz-bucket-region": "eu-south-1"}),
        s3_error(
            400, "IllegalLocationConstraintException", "", {"x-amz-bucket-region": "eu-south-1"}
        ),
    ],
    ids=["signature", "redirect", "opt-in region"],
)
def test_a_bucket_is_followed_to_its_region(store, db, users, tmp_path, refusal):
    store.intercept = lambda r: "/eu-south-1/" not in r.headers["Authorization"] and refusal
    db.push(URL)
    assert_is_cloned(db, tmp_path)


@pytest.mark.parametrize("code", ["IllegalLocationConstraintException", "InvalidRegion"])
def test_a_wrong_region_that_cannot_be_followed_is_named(store, db, code):
    store.reply = s3_error(400, code)
    with pytest.raises(pbranch.StorageError, match="another region: set AWS_REGION"):
        db.fetch(URL)


def test_a_download_that_breaks_is_tried_again(store, db, users, tmp_path):
    db.push(URL)
    half = 200, b"half", {"Content-Length": 8}
    left = iter([half, half])
    store.intercept = lambda request: "/packs/" in request.path and next(left, None)
    assert_is_cloned(db, tmp_path)
    store.reply = half
    with pytest.raises(pbranch.StorageError, match="the connection broke"):
        db.fetch(URL)


def test_an_object_over_its_size_is_refused(store, db, users, tmp_path):
    db.push(URL)
    store.intercept = lambda request: "/packs/" in request.path and (200, bytes(100_000))
    with pytest.raises(pbranch.CorruptError, match="is larger than"):
        pbranch.clone(URL, tmp_path / "copy.db")


def test_an_import_that_breaks_is_tried_again(store, db):
    store.objects["/bucket/shop/t.csv"] = data = b"id\n1\n2\n"
    left = iter([(200, data[:-2], {"Content-Length": len(data)})] * 2)
    store.intercept = lambda request: request.command == "GET" and next(left, None)
    db["main"].import_file(f"{URL}/t.csv")
    assert list(db["main"]["t"]) == [1, 2]


@pytest.mark.parametrize("verb", ["import_file", "export"])
def test_a_refused_import_or_export_names_the_cause(store, db, users, verb):
    store.reply = s3_error(404, "NoSuchBucket")
    with pytest.raises(pbranch.StorageError, match="no such bucket"):
        getattr(db["main"], verb)(f"{URL}/users.csv")
