"""Counting what goes to and from a folder, where each call would be one request to S3."""

from contextlib import contextmanager
from unittest.mock import patch

from pbranch.remotes.buckets import Folder


@contextmanager
def counting():
    """Gives a list, which gets the bytes of each request."""
    sizes, get, create = [], Folder.get, Folder.create

    def counted_get(folder, name, limit):
        data = get(folder, name, limit)
        sizes.append(len(data or b""))
        return data

    def counted_create(folder, name, data):
        sizes.append(len(data))
        return create(folder, name, data)

    with patch.object(Folder, "get", counted_get), patch.object(Folder, "create", counted_create):
        yield sizes
