"""Downloading and uploading the files of an import or export at an s3:// URL.

The data passes through temporary files, so it never fills memory.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

from pbranch import s3
from pbranch.errors import InputError, StorageError
from pbranch.formats.folders import Folder, is_part
from pbranch.formats.format_names import format_of

_FOLDER_HINT = " (the URL of a folder ends in a slash)"


def _refuse_credentials(url: str) -> None:
    if "@" in url.split("/")[2]:
        raise InputError("an s3:// URL takes no credentials: use the AWS settings")


@contextmanager
def _transfer(url: str) -> Iterator[tuple[Any, str, str, str]]:
    """Yield a client, the object's bucket and key, and a temporary path with the same file name."""
    folder, _, name = url.rpartition("/")
    _refuse_credentials(url)
    if name in ("", ".", "..") or folder == "s3:/":
        raise InputError(f"{url} names no file: give one such as s3://bucket/orders.parquet")
    bucket, key = s3.split(url)
    with TemporaryDirectory() as here:
        yield s3.client(url), bucket, key, os.path.join(here, name)


@contextmanager
def downloaded(url: str) -> Iterator[str]:
    """Download an object, and yield the path of the temporary copy."""
    with _transfer(url) as (client, bucket, key, path):
        try:
            with s3.translating_errors(url):
                # The download starts with a HEAD, whose refusal would not say why.
                client.get_object(Bucket=bucket, Key=key)["Body"].close()
                client.download_file(bucket, key, path)
        except s3.Refused as refusal:
            if refusal.is_missing_object:
                hint = _FOLDER_HINT if format_of(url) in (None, "parquet") else ""
                raise StorageError(f"no file {url!r}{hint}") from None
            raise
        yield path


@contextmanager
def downloaded_folder(url: str) -> Iterator[Folder]:
    """Download the parts under a URL that ends in a slash, and yield their temporary copies."""
    _refuse_credentials(url)
    client, (bucket, prefix) = s3.client(url), s3.split(url)
    with TemporaryDirectory() as here:
        with s3.translating_errors(url):
            pages = client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
            listed = (item for page in pages for item in page.get("Contents", ()))
            sizes = {item["Key"].removeprefix(prefix): item["Size"] for item in listed}
            # Consoles and Hadoop mark a folder with an empty object of its name.
            names = sorted(n for n in sizes if n and is_part(n) and (sizes[n] or format_of(n)))
            others = [name for name in names if format_of(name) not in (None, "parquet")]
            if others or not names:
                found = f"{others[0]!r} is under it" if others else "nothing is under it"
                raise InputError(f"{url} names no file, and no folder of Parquet files: {found}")
            parts = {name: os.path.join(here, str(place)) for place, name in enumerate(names)}
            for name, path in parts.items():
                client.download_file(bucket, prefix + name, path)
        yield parts


@contextmanager
def uploaded(url: str) -> Iterator[str]:
    """Yield a temporary path to write, and upload that file if the block succeeds.

    The object at `url` is replaced only once the whole file has arrived.
    """
    with _transfer(url) as (client, bucket, key, path):
        yield path
        with s3.translating_errors(url):
            client.upload_file(path, bucket, key)
