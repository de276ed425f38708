"""A web server that is picky, busy, compresses, or cuts its replies."""

import gzip
import os
from collections import Counter

import pytest

import pbranch
from tests.remotes.servers import serving


@pytest.fixture
def pauses(monkeypatch):
    monkeypatch.setattr("time.sleep", (pauses := []).append)
    return pauses


@pytest.fixture
def clone(db, users, tmp_path, pauses):
    """Clones from a server whose `answer(request, data)` is asked for each file that exists."""
    users.put(3, {"name": os.urandom(20_000).hex()})  # which gzip makes no smaller, once packed
    db.push(f"{tmp_path}/hub/")

    def clone(answer):
        def serve(request):
            file = tmp_path / "hub" / request.path[1:]
            return answer(request, file.read_bytes()) if file.exists() else (404, b"")

        with serving(serve) as url, pbranch.clone(url, tmp_path / "copy.db") as copy:
            return dict(copy["main"]["users"])

    return clone


def chunked(data, end=b"\r\n0\r\n\r\n"):
    headers = {"Content-Length": None, "Transfer-Encoding": "chunked"}
    return 200, b"%x\r\n%b%b" % (len(data), data, end), headers


def gzipped(data, end=None):
    return 200, gzip.compress(data, 0)[:end], {"Content-Encoding": "gzip"}


FAILURES = {
    "503": (lambda data: (503, b""), "HTTP status 503"),
    "429": (lambda data: (429, b""), "HTTP status 429"),
    "hung up": (lambda data: None, "the connection broke"),
    "cut": (lambda data: (200, data[:-9], {"Content-Length": len(data)}), "the connection broke"),
    "cut in chunks": (lambda data: chunked(data[:-9], end=b""), "the connection broke"),
    "cut, with no length": (lambda data: (200, data[:-9], {"Content-Length": None}), "cut short"),
    "cut gzip": (lambda data: gzipped(data, end=-9), "gzipped reply was cut short"),
}


def test_the_agent_is_our_own(clone, users):
    def answer(request, data):
        return (200, data) if request.headers["User-Agent"] == "pbranch" else (403, b"")

    assert clone(answer) == dict(users)


@pytest.mark.parametrize(
    "reply",
    [gzipped, chunked, lambda data: (200, data, {"Content-Length": None})],
    ids=["gzipped", "chunked", "no length"],
)
def test_a_whole_reply_of_any_form_is_read(clone, users, pauses, reply):
    assert clone(lambda request, data: reply(data)) == dict(users)
    assert pauses == []


@pytest.mark.parametrize("name", FAILURES)
def test_a_passing_failure_is_retried(clone, users, name):
    asked = Counter()

    def answer(request, data):
        asked[request.path] += 1
        return FAILURES[name][0](data) if asked[request.path] <= 2 else (200, data)

    assert clone(answer) == dict(users)


@pytest.mark.parametrize("folder", ["/log/", "/packs/"])
@pytest.mark.parametrize("name", FAILURES)
def test_a_lasting_failure_is_named_and_is_no_damage(clone, pauses, name, folder):
    fail, cause = FAILURES[name]
    with pytest.raises(pbranch.StorageError, match=cause) as caught:
        clone(lambda request, data: fail(data) if folder in request.path else (200, data))
    assert not isinstance(caught.value, pbranch.CorruptError) and len(pauses) == 4


@pytest.mark.parametrize(("asked", "waited"), [("7", 7), ("86400", 30), ("soon", 0.25)])
def test_retry_after_is_heeded_within_reason(clone, pauses, asked, waited):
    with pytest.raises(pbranch.StorageError, match="429"):
        clone(lambda request, data: (429, b"", {"Retry-After": asked}))
    assert pauses[0] == waited


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((403, b""), "access is denied"),
        ((200, b"?", {"Content-Encoding": "br"}), "compressed it with br"),
        ((200, gzip.compress(bytes(1 << 20)), {"Content-Encoding": "gzip"}), "is larger than"),
    ],
    ids=["denied", "brotli", "too large once unpacked"],
)
def test_what_another_try_cannot_mend_is_named_at_once(clone, pauses, reply, cause):
    with pytest.raises(pbranch.StorageError, match=cause):
        clone(lambda request, data: reply if "/packs/" in request.path else (200, data))
    assert pauses == []
