"""A remote's folder on a plain web server, which can only be read."""

from http.client import HTTPException, InvalidURL
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import HTTPRedirectHandler, Request, build_opener

from pbranch.errors import CorruptError, ReadOnlyError, StorageError
from pbranch.remotes.buckets import oversized

_TIMEOUT = 15


class _NoRedirects(HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any) -> None:
        return None


class WebFolder:
    def __init__(self, url: str) -> None:
        self._url = url
        self._opener = build_opener(_NoRedirects)

    def get(self, name: str, limit: int) -> bytes | None:
        # A cache may remember that the next entry was not there.
        headers = {"Cache-Control": "no-cache"}
        try:
            request = Request(quote(self._url + name, safe="%/:[]"), headers=headers)
            with self._opener.open(request, timeout=_TIMEOUT) as reply:
                data: bytes = reply.read(limit + 1)
                is_cut_short = bool(reply.length)  # what is left of its Content-Length
        except HTTPError as error:
            error.close()
            if error.code in (404, 410):
                return None
            if 300 <= error.code < 400:
                raise CorruptError(
                    f"{self._url} redirects {name} to somewhere else: give the final address"
                ) from None
            cause: object = f"HTTP status {error.code}"
            if error.code in (401, 403):
                cause = f"access is denied ({cause}). A file that is not there must give 404"
            raise StorageError(f"cannot read {self._url}{name}: {cause}") from None
        except (OSError, InvalidURL, ValueError) as error:
            cause = getattr(error, "reason", error)
            raise StorageError(f"cannot reach {self._url}: {cause}") from None
        except HTTPException:  # its text is the server's
            raise StorageError(f"cannot read {self._url}{name}: the reply is broken") from None
        if len(data) > limit:
            raise oversized(self._url, name, limit)
        if is_cut_short:
            raise StorageError(f"cannot read {self._url}{name}: the connection broke, try again")
        return data

    def create(self, name: str, data: bytes) -> bool:
        raise ReadOnlyError(f"{self._url} can only be read: push to the folder that it serves")
