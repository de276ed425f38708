"""Ending quietly when the reader of stdout has gone, as `head` does after its last line."""

import errno
import os
import sys


def is_closed_pipe(error: OSError) -> bool:
    """Tell whether a write failed because its pipe has no reader."""
    if sys.platform == "win32" and error.errno == errno.EINVAL:
        return error.filename is None  # with a filename, EINVAL means that the name is invalid
    return isinstance(error, BrokenPipeError)


def silence_stdout() -> None:
    """Redirect stdout to the null device, or Python's last flush at exit would report an error."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
