"""Where a remote is: another pbranch file, a folder, an s3:// URL or a web server."""

import os
import re
from urllib.parse import urlsplit

from pbranch.errors import InputError, StorageError, brief
from pbranch.remotes.buckets import Bucket, Folder

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://(.*)", re.DOTALL)
# A URL with a user, a password, a query or a fragment, even if it lacks a slash or its scheme.
_CREDENTIAL = re.compile(r"\s*([A-Za-z][\w+.-]+:+/.*[@?#]|[\w.%+-]{2,}:[^\s/\\]*@)", re.DOTALL)


def refuse_credentials(given: object) -> None:
    """Raise InputError if a value looks like a URL with credentials in it.

    Call this before anything that might be a URL is stored, or shown in a message.
    """
    text = os.fsdecode(given) if isinstance(given, str | bytes | os.PathLike) else ""
    if _CREDENTIAL.match(text):
        raise InputError(
            "a remote's URL cannot have a user, a password or a query, as it is stored in the"
            " file: for s3:// use the usual AWS settings"
        )


def normalized(location: object) -> str:
    """Check a user's location, and return it as it is stored: a URL, or an absolute path.

    A URL or a folder's path ends in a slash.
    """
    refuse_credentials(location)
    if not isinstance(location, str | os.PathLike) or not (text := os.fsdecode(location)):
        raise InputError(f"a remote is a name, a path or a URL, not {brief(location)}")
    if url := _URL.fullmatch(text):
        scheme, rest = url[1].lower(), url[2]
        if scheme not in ("s3", "http", "https"):
            raise InputError(
                f"a remote's URL starts with s3://, http:// or https://, not {scheme}://"
            )
        if not _has_host(text) or not rest.isprintable() or ".." in rest.split("/"):
            raise InputError(f"{brief(text)} is not a URL that a remote can have")
        return f"{scheme}://{rest.rstrip('/')}/"
    if not text.isprintable():
        raise InputError(f"{brief(text)} is not a path that a remote can have")
    is_folder = text.endswith(("/", os.sep)) or os.path.isdir(text)
    return os.path.abspath(text) + "/" * is_folder


def _has_host(url: str) -> bool:
    """Tell whether a URL has a host, and a valid port if any.

    A port that is too large would wrap round to another port.
    """
    try:
        parts = urlsplit(url)
        return bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def bucket_at(location: str) -> Bucket | None:
    """Return the bucket at a normalized location, or None if the location is a pbranch file."""
    if location.startswith("s3://"):
        from pbranch.remotes.s3 import S3Bucket

        return S3Bucket(location)
    if _URL.fullmatch(location):
        from pbranch.remotes.web import WebFolder

        return WebFolder(location)
    if os.path.isfile(location.rstrip("/")):
        return None
    if location.endswith("/") or os.path.isdir(location):
        return Folder(location)
    raise StorageError(
        f"no file or folder {location}: end a new folder with /,"
        " or make a file with `pbranch clone`"
    )
