"""A remote on any S3-compatible store."""

from functools import cached_property
from typing import Any

from pbranch import s3
from pbranch.remotes.buckets import oversized

_SMALL = 1 << 16


class S3Bucket:
    def __init__(self, url: str) -> None:
        self._url = url
        self._errors = s3.library("obstore.exceptions")
        self._store = s3.store_at(url)

    @cached_property
    def _patient_store(self) -> Any:
        """The wait for a reply includes the whole upload."""
        return s3.store_at(self._url, patience=900)

    def get(self, name: str, limit: int) -> bytes | None:
        try:
            found = self._store.get(name)
            data = None if found.meta["size"] > limit else bytes(found.bytes())
        except (self._errors.BaseError, OSError) as error:
            if isinstance(error, FileNotFoundError) and "NoSuchBucket" not in str(error):
                return None
            raise s3.failure(self._url, error) from None
        if data is None:
            raise oversized(self._url, name, limit)
        return data

    def create(self, name: str, data: bytes) -> bool:
        store = self._store if len(data) < _SMALL else self._patient_store
        try:
            store.put(name, data, mode="create", use_multipart=False)
        except self._errors.AlreadyExistsError:
            return False
        except (self._errors.BaseError, OSError) as error:
            raise s3.failure(self._url, error) from None
        return True
