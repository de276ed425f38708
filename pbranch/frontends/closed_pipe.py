"""Ending quietly when the reader of stdout has gone, as `head` does after its last line."""

import errno
import os
import sys


def is_closed_pipe(error: OSError) -> bool:
    """Tell whether a write failed because its pipe has no reader."""
    if sys.platform == "win32" and error.errno == errno.EINVAL:
        return error.filename is None  # with a name, it is the name that is invalid
    return isinstance(error, BrokenPipeError)


def silence_stdout() -> None:
    """Send stdout nowhere. Python flushes it once more as it exits, and would complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
