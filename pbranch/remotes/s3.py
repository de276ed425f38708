"""A remote on any S3-compatible store."""

import time
from contextlib import closing, suppress

from pbranch import s3
from pbranch.remotes.buckets import oversized

_READ_TRIES = 4
_CONFLICT_TRIES = 5


class S3Bucket:
    """A `Bucket` for the objects under an s3:// URL."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._bucket, self._prefix = s3.split(url)
        self._client = s3.client(url)

    def get(self, name: str, limit: int) -> bytes | None:
        try:
            with s3.translating_errors(self._url):
                return self._read_whole(name, limit)
        except s3.Refused as refusal:
            if refusal.is_missing_object:
                return None
            raise

    def _read_whole(self, name: str, limit: int) -> bytes:
        """Read an object, and try again if the reply breaks off.

        botocore retries a request, but not a reply that breaks once its body has started.
        """
        errors = s3.library("botocore.exceptions")
        for _ in range(_READ_TRIES - 1):
            with suppress(errors.ResponseStreamingError, errors.IncompleteReadError):
                return self._read(name, limit)
        return self._read(name, limit)

    def _read(self, name: str, limit: int) -> bytes:
        reply = self._client.get_object(Bucket=self._bucket, Key=self._prefix + name)
        parts, size = [], 0
        with closing(reply["Body"]) as body:
            for part in body.iter_chunks(1 << 20):
                if (size := size + len(part)) > limit:
                    raise oversized(self._url, name, limit)
                parts.append(part)
        return b"".join(parts)

    def names_after(self, name: str) -> list[str] | None:
        folder = name.rpartition("/")[0]
        try:
            with s3.translating_errors(self._url):
                pages = self._client.get_paginator("list_objects_v2").paginate(
                    Bucket=self._bucket,
                    Prefix=f"{self._prefix}{folder}/",
                    StartAfter=self._prefix + name,
                )
                keys = [found["Key"] for page in pages for found in page.get("Contents", ())]
        except s3.Refused as refusal:
            if refusal.status in (400, 403, 404, 405, 501):  # it may still serve objects
                return None
            raise
        return [key.removeprefix(self._prefix) for key in keys if key > self._prefix + name]

    def create(self, name: str, data: bytes) -> bool:
        """Store an object with a conditional put, or return False if the store refuses.

        Status 412 says that the name is taken. Status 409 says only that another write got in the
        way, so it is retried a few times.
        """
        for attempt in range(_CONFLICT_TRIES):
            try:
                self._put(name, data, IfNoneMatch="*")
                return True
            except s3.Refused as refusal:
                if refusal.status == 412:
                    break
                if refusal.status != 409:
                    raise
            time.sleep(0.02 * 2**attempt)
        return False

    def replace(self, name: str, data: bytes) -> None:
        self._put(name, data)

    def _put(self, name: str, data: bytes, **conditions: str) -> None:
        with s3.translating_errors(self._url):
            key = self._prefix + name
            self._client.put_object(Bucket=self._bucket, Key=key, Body=data, **conditions)
