"""A remote on any S3-compatible store, with the usual AWS settings."""

from pbranch import extras
from pbranch.errors import StorageError
from pbranch.remotes.buckets import oversized


class S3Bucket:
    def __init__(self, url: str) -> None:
        self._url = url
        self._obstore = extras.require("obstore", "s3", "an s3:// remote")
        self._errors = extras.require("obstore.exceptions", "s3", "an s3:// remote")
        self._store = self._obstore.store.S3Store.from_url(url.rstrip("/"))

    def _failure(self, error: Exception) -> StorageError:
        return StorageError(f"cannot use {self._url}: {type(error).__name__}")

    def get(self, name: str, limit: int) -> bytes | None:
        try:
            found = self._obstore.get(self._store, name)
            data = None if found.meta["size"] > limit else bytes(found.bytes())
        except FileNotFoundError:
            return None
        except self._errors.BaseError as error:
            raise self._failure(error) from None
        if data is None:
            raise oversized(self._url, name, limit)
        return data

    def create(self, name: str, data: bytes) -> bool:
        try:
            self._obstore.put(self._store, name, data, mode="create", use_multipart=False)
        except self._errors.AlreadyExistsError:
            return False
        except (self._errors.BaseError, OSError) as error:
            raise self._failure(error) from None
        return True
