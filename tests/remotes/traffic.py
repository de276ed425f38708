"""Counting what goes to and from a folder, where each call would be one request to S3."""

from contextlib import contextmanager
from unittest.mock import patch

from pbranch.remotes.buckets import Folder


@contextmanager
def counting():
    """Gives a list, which gets the bytes of each request."""
    sizes = []

    def counted(name, size):
        method = getattr(Folder, name)

        def call(folder, *arguments):
            result = method(folder, *arguments)
            sizes.append(size(arguments, result))
            return result

        return patch.object(Folder, name, call)

    with (
        counted("get", lambda _, data: len(data or b"")),
        counted("names_after", lambda _, names: len("".join(names))),
        counted("create", lambda arguments, _: len(arguments[1])),
        counted("replace", lambda arguments, _: len(arguments[1])),
    ):
        yield sizes
