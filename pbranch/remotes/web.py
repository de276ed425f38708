"""A remote's folder on a plain web server, which can only be read."""

from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import HTTPRedirectHandler, Request, build_opener

from pbranch.errors import CorruptError, ReadOnlyError, StorageError
from pbranch.remotes.buckets import oversized

_TIMEOUT = 30


class _NoRedirects(HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any) -> None:
        return None


class WebFolder:
    def __init__(self, url: str) -> None:
        self._url = url
        self._opener = build_opener(_NoRedirects)

    def get(self, name: str, limit: int) -> bytes | None:
        # A cache may remember that the next entry was not there.
        request = Request(
            quote(self._url + name, safe="%/:[]"), headers={"Cache-Control": "no-cache"}
        )
        try:
            with self._opener.open(request, timeout=_TIMEOUT) as reply:
                data: bytes = reply.read(limit + 1)
        except HTTPError as error:
            error.close()
            if error.code in (404, 410):
                return None
            if 300 <= error.code < 400:
                raise CorruptError(
                    f"{self._url} redirects {name} to somewhere else: give the final address"
                ) from None
            raise StorageError(f"cannot read {self._url}{name}: HTTP status {error.code}") from None
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "reason", error)
            raise StorageError(f"cannot read {self._url}: {cause}") from None
        if len(data) > limit:
            raise oversized(self._url, name, limit)
        return data

    def create(self, name: str, data: bytes) -> bool:
        raise ReadOnlyError(f"{self._url} can only be read: push to the folder that it serves")
