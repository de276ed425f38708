"""What S3 and web servers are asked, and what users are told when they refuse."""

import socket
import sys
import traceback

import pytest

import pbranch
from pbranch import s3
from tests.forking import Child
from tests.remotes.servers import KEY, SECRET
from tests.remotes.traffic import counting

URL = "s3://bucket/shop"


def refusal(action, *arguments):
    with pytest.raises(pbranch.Error) as caught:
        action(*arguments)
    shown = "".join(traceback.format_exception(caught.value))
    assert KEY not in shown and SECRET not in shown
    return str(caught.value)


def test_a_push_to_s3_is_cloned_from_there_and_from_a_web_server(store, db, users, path, tmp_path):
    db.remote("origin", URL)
    db.push()
    assert f"Credential={KEY}/" in store.requests[-1].headers["Authorization"]
    for number, source in enumerate([URL, f"{store.url}/bucket/shop"]):
        store.requests.clear()
        with pbranch.clone(source, tmp_path / f"{number}.db") as copy:
            assert dict(copy["main"]["users"].items()) == dict(users.items())
        assert not [r for r in store.requests if r.path[-1] == "/" or r.headers["Range"]]
        assert sum("?" in r.path for r in store.requests) == (source == URL)  # S3's one listing
    db.close()
    assert b"dummy" not in b"".join([path.read_bytes(), *store.objects.values()])


def test_a_store_that_overwrites_is_refused(store, db, users):
    store.overwrites = True
    for _ in range(2):
        assert "overwrote" in refusal(db.push, URL)
    assert list(store.objects) == ["/bucket/shop/pbranch"]


def test_a_profile_gives_the_keys_the_region_and_the_endpoint(store, db, tmp_path, monkeypatch):
    for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "REGION", "ENDPOINT_URL"):
        monkeypatch.delenv(f"AWS_{name}")
    (tmp_path / "config").write_text(
        f"[profile work]\nregion = eu-north-1\nendpoint_url = {store.url}"
    )
    (tmp_path / "keys").write_text(
        "[work]\naws_access_key_id=A\naws_secret_access_key=B\naws_session_token=C"
    )
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    monkeypatch.setenv("AWS_PROFILE", "work")
    assert s3.client(URL).meta.endpoint_url == store.url  # before any request can go elsewhere
    db.push(URL)
    headers = store.requests[-1].headers
    assert (
        "Credential=A/" in headers["Authorization"] and "/eu-north-1/" in headers["Authorization"]
    )
    assert headers["X-Amz-Security-Token"] == "C"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ACCESS_KEY_ID": "", "SECRET_ACCESS_KEY": ""}, "no credentials were found"),
        ({"SECRET_ACCESS_KEY": ""}, "missing: AWS_SECRET_ACCESS_KEY"),
        ({"ACCESS_KEY_ID": f"{KEY}\n"}, "line break"),
        ({"PROFILE": "absent"}, "(absent) could not be found"),
        ({"ENDPOINT_URL": "http://127.0.0.1:99999"}, "must be like https://host:port"),
        ({"ENDPOINT_URL": "http://127.0.0.999"}, "must be like https://host:port"),
        ({"REGION": "a b"}, "not a region"),
        ({"ENDPOINT_URL": "127.0.0.1:1"}, "must be like https://host:port"),
        ({"ENDPOINT_URL": f"http://{KEY}:{SECRET}@127.0.0.1:1"}, "must be like https://host:port"),
    ],
)
def test_bad_settings_are_named_before_there_is_a_client(store, db, monkeypatch, settings, cause):
    monkeypatch.setattr("boto3.Session", None)
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    assert cause in refusal(db.fetch, URL)
    assert store.requests == []


def test_a_public_bucket_is_read_without_signing(store, db, monkeypatch):
    db.push(URL)
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
    db.fetch(URL)
    assert "Authorization" not in store.requests[-1].headers


@pytest.mark.parametrize(
    ("status", "code", "cause"),
    [
        (404, "NoSuchBucket", "no such bucket"),
        (403, "AccessDenied", "access is denied"),
        (403, "InvalidAccessKeyId", "does not know the access key"),
        (403, "SignatureDoesNotMatch", "secret key is wrong"),
        (400, "ExpiredToken", "token is expired"),
        (301, "PermanentRedirect", "another region"),
        (500, "InternalError", "HTTP status 500"),
    ],
)
def test_a_refusal_by_s3_is_named(store, db, status, code, cause):
    store.reply = status, f"<Error><Code>{code}</Code><Key>{KEY}</Key></Error>".encode()
    assert cause in refusal(db.push, URL)


def test_a_fork_can_use_s3_too(store, db, tmp_path):
    def work(child):
        with pbranch.clone(URL, tmp_path / "copy.db") as copy:
            assert copy.remotes == {"origin": f"{URL}/"}

    db.push(URL)
    Child(work).join()


def test_a_server_that_is_not_there(store, db, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        endpoint = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        assert "unreachable: the connection was refused" in refusal(db.fetch, URL)
        assert "cannot reach" in refusal(db.fetch, endpoint)


@pytest.mark.parametrize("module", ["boto3", "botocore"])
def test_a_missing_extra_is_named(store, db, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert "pip install 'pbranch[s3]'" in refusal(db.fetch, URL)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((404, b""), "nothing has been pushed"),
        ((403, b""), "access is denied"),
        ((500, b""), "HTTP status 500"),
        ((302, b"", {"Location": "/elsewhere"}), "redirects"),
        ((200, b"half", {"Content-Length": 8}), "the connection broke"),
        ((200, b"<html>Welcome</html>"), "not pbranch's"),
    ],
)
def test_a_refusal_by_a_web_server_is_named(store, db, reply, cause):
    store.reply = reply
    assert cause in refusal(db.fetch, store.url)


def test_a_web_server_cannot_be_pushed_to(store, db):
    assert "can only be read" in refusal(db.push, store.url)


def test_one_row_moves_little_however_many_pushes_came_before(db, users, tmp_path):
    users.put_many((key, {"name": f"user {key * 7919}"}) for key in range(3, 20_000))
    db.remote("origin", f"{tmp_path}/remote/")
    db.push()
    with pbranch.clone(tmp_path / "remote", tmp_path / "copy.db") as copy:
        for number in range(70):  # past the end of a round of the log
            users.put(number * 250 + 1, {"age": number})
            for action in (db.push, copy.pull):
                with counting() as sizes:
                    action()
                assert 0 < len(sizes) <= 10 and sum(sizes) < 20_000
            assert copy["main"]["users"][number * 250 + 1]["age"] == number
