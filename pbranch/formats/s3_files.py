"""A file at an s3:// URL. It passes through a temporary file, and so never has to fit in memory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

from pbranch import s3
from pbranch.errors import InputError, StorageError


@contextmanager
def _place(url: str) -> Iterator[tuple[Any, str, str]]:
    """The store, the object's name there, and a path of the same name here."""
    folder, _, name = url.rpartition("/")
    if "@" in url.split("/")[2]:
        raise InputError("an s3:// URL takes no credentials: use the AWS settings")
    if name in ("", ".", "..") or folder == "s3:/":
        raise InputError(f"{url} names no file: give one such as s3://bucket/orders.parquet")
    with TemporaryDirectory() as here:
        yield s3.store_at(folder, patience=120), name, os.path.join(here, name)


@contextmanager
def _reaching(url: str) -> Iterator[None]:
    try:
        yield
    except (s3.library("obstore.exceptions").BaseError, OSError) as error:
        if getattr(error, "errno", None):  # this machine's own, such as a full disk
            raise
        if isinstance(error, FileNotFoundError) and "NoSuchBucket" not in str(error):
            raise StorageError(f"no file {url!r}") from None
        raise s3.failure(url, error) from None


@contextmanager
def downloaded(url: str) -> Iterator[str]:
    with _place(url) as (store, name, path):
        with open(path, "wb") as file, _reaching(url):
            file.writelines(store.get(name).stream())
        yield path


@contextmanager
def uploaded(url: str) -> Iterator[str]:
    """Give a path to write. The object is replaced only once all of it has arrived."""
    with _place(url) as (store, name, path):
        yield path
        with open(path, "rb") as file, _reaching(url):
            store.put(name, file, max_concurrency=4)
