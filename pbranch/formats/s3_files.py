"""A file at an s3:// URL. It passes through a temporary file, and so never has to fit in memory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

from pbranch import s3
from pbranch.errors import InputError, StorageError


@contextmanager
def _place(url: str) -> Iterator[tuple[Any, str, str, str]]:
    """A client, the object's bucket and key, and a path of the same name here."""
    folder, _, name = url.rpartition("/")
    if "@" in url.split("/")[2]:
        raise InputError("an s3:// URL takes no credentials: use the AWS settings")
    if name in ("", ".", "..") or folder == "s3:/":
        raise InputError(f"{url} names no file: give one such as s3://bucket/orders.parquet")
    bucket, key = s3.split(url)
    with TemporaryDirectory() as here:
        yield s3.client(url), bucket, key, os.path.join(here, name)


@contextmanager
def downloaded(url: str) -> Iterator[str]:
    with _place(url) as (client, bucket, key, path):
        try:
            with s3.reaching(url):
                # The download starts with a HEAD, whose refusal would not say why.
                client.get_object(Bucket=bucket, Key=key)["Body"].close()
                client.download_file(bucket, key, path)
        except s3.Refused as refusal:
            if refusal.is_missing_object:
                raise StorageError(f"no file {url!r}") from None
            raise
        yield path


@contextmanager
def uploaded(url: str) -> Iterator[str]:
    """Give a path to write. The object is replaced only once all of it has arrived."""
    with _place(url) as (client, bucket, key, path):
        yield path
        with s3.reaching(url):
            client.upload_file(path, bucket, key)
