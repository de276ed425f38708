"""A remote's folder on a plain web server, which can only be read."""

import socket
import ssl
import time
import zlib
from http.client import HTTPException, HTTPResponse, IncompleteRead, InvalidURL
from urllib.error import HTTPError, URLError
from urllib.parse import quote
from urllib.request import HTTPRedirectHandler, Request, build_opener

from pbranch.errors import CorruptError, ReadOnlyError, StorageError
from pbranch.remotes.bucket_log import may_be_cut_short
from pbranch.remotes.buckets import oversized

_TIMEOUT = 15
_PAUSES = 0.25, 0.5, 1, 2  # in seconds, between the tries of one request
_LONGEST_PAUSE = 30
_HEADERS = {
    "User-Agent": "pbranch",  # some hosts block urllib's
    "Accept-Encoding": "identity",
    "Cache-Control": "no-cache",  # a cache may remember that the next entry was not there
}
_PASSING_STATUSES = {408, 429, 500, 502, 503, 504, *range(520, 525)}  # the last are Cloudflare's
_UNREADABLE_ENCODINGS = "br", "compress", "deflate", "zstd"
_GZIP = b"\x1f\x8b"  # none of our objects starts so
_BROKE = "the connection broke, try again"


class _Transient(Exception):
    """Raised for a failure that may pass if we try again. Carries the least seconds to wait."""

    def __init__(self, message: str, wait: int = 0) -> None:
        super().__init__(message)
        self.wait = wait


class _NoRedirects(HTTPRedirectHandler):
    """Makes urllib report a redirect as an HTTPError instead of following it."""

    def redirect_request(self, *arguments: object) -> None:
        return None


class WebFolder:
    """A read-only `Bucket` over HTTP. It cannot list objects, and retries transient failures."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._opener = build_opener(_NoRedirects)

    def get(self, name: str, limit: int) -> bytes | None:
        pauses = iter(_PAUSES)
        while True:
            try:
                return self._get_once(name, limit)
            except _Transient as failure:
                if (pause := next(pauses, None)) is None:
                    raise StorageError(str(failure)) from None
                time.sleep(min(max(pause, failure.wait), _LONGEST_PAUSE))

    def _get_once(self, name: str, limit: int) -> bytes | None:
        try:
            request = Request(quote(self._url + name, safe="%/:[]"), headers=_HEADERS)
            with self._opener.open(request, timeout=_TIMEOUT) as reply:
                return self._body(reply, name, limit)
        except HTTPError as error:
            error.close()
            if error.code in (404, 410):
                return None
            raise self._refusal(error, name) from None
        except StorageError:  # which is an OSError too
            raise
        except (IncompleteRead, ConnectionError, ssl.SSLError):
            raise _Transient(self._cannot_read(name, _BROKE)) from None
        except (OSError, InvalidURL, ValueError) as error:
            cause = error.reason if isinstance(error, URLError) else error
            lasting = ssl.SSLCertVerificationError, socket.gaierror, InvalidURL, ValueError
            kind = StorageError if isinstance(cause, lasting) else _Transient
            raise kind(f"cannot reach {self._url}: {cause}") from None
        except HTTPException:  # its text is the server's
            raise _Transient(self._cannot_read(name, "the reply is broken")) from None

    def _cannot_read(self, name: str, cause: str) -> str:
        return f"cannot read {self._url}{name}: {cause}"

    def _refusal(self, error: HTTPError, name: str) -> Exception:
        """Return the exception to raise for an HTTP error status."""
        if 300 <= error.code < 400:
            return CorruptError(
                f"{self._url} redirects {name} to somewhere else: give the final address"
            )
        cause = f"HTTP status {error.code}"
        if error.code in _PASSING_STATUSES:
            wait = error.headers.get("Retry-After", "")[:9]
            return _Transient(self._cannot_read(name, cause), int(wait) if wait.isdecimal() else 0)
        if error.code in (401, 403):
            cause = f"access is denied ({cause}). A file that is not there must give 404"
        return StorageError(self._cannot_read(name, cause))

    def _body(self, reply: HTTPResponse, name: str, limit: int) -> bytes:
        """Read the whole object, and undo gzip, which some servers apply unasked."""
        encoding = reply.headers.get("Content-Encoding", "").lower()
        if encoding in _UNREADABLE_ENCODINGS:
            cause = f"the server compressed it with {encoding}: have it use gzip, or nothing"
            raise StorageError(self._cannot_read(name, cause))
        has_known_end = reply.length is not None or reply.chunked
        room = limit + limit // 8 + 1024  # gzip makes what is compressed already a little larger
        data = reply.read(room)
        if len(data) == room:
            raise oversized(self._url, name, limit)
        if reply.length:  # what is left of its Content-Length
            raise _Transient(self._cannot_read(name, _BROKE))
        if data.startswith(_GZIP):
            data = self._gunzipped(data, name, limit)
        elif not has_known_end and may_be_cut_short(name, data):
            cause = "the reply was cut short, or the file is not whole: the server gives no length"
            raise _Transient(self._cannot_read(name, cause))
        if len(data) > limit:
            raise oversized(self._url, name, limit)
        return data

    def _gunzipped(self, data: bytes, name: str, limit: int) -> bytes:
        """Decompress a gzipped reply, stopping one byte past the limit."""
        stream = zlib.decompressobj(zlib.MAX_WBITS | 16)
        try:
            data = stream.decompress(data, limit + 1)
        except zlib.error:
            raise _Transient(self._cannot_read(name, "the gzipped reply is broken")) from None
        if not stream.eof and len(data) <= limit:
            raise _Transient(self._cannot_read(name, "the gzipped reply was cut short"))
        return data

    def names_after(self, name: str) -> None:
        return None

    def create(self, name: str, data: bytes) -> bool:
        raise self._read_only()

    def replace(self, name: str, data: bytes) -> None:
        raise self._read_only()

    def _read_only(self) -> ReadOnlyError:
        return ReadOnlyError(f"{self._url} can only be read: push to the folder that it serves")
