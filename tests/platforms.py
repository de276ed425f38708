"""What only some systems have. A test that depends on such a feature skips elsewhere, and says why."""

import os
import signal
import sqlite3
from contextlib import closing

import pytest

from persistence import locks

with closing(sqlite3.connect(":memory:")) as _connection:
    _SQLITE_OPTIONS = {option for (option,) in _connection.execute("PRAGMA compile_options")}

IS_POSIX = os.name == "posix"
# The signal that ends a process with no clean-up, and the exit code that it leaves.
KILL, KILLED = (signal.SIGKILL, -signal.SIGKILL) if IS_POSIX else (signal.SIGTERM, signal.SIGTERM)
# For each feature: whether this system has it, and what is missing if it does not.
FEATURES = {
    "fork": (hasattr(os, "fork"), "fork"),
    "terminal": (IS_POSIX, "pseudo-terminals"),
    "sh": (IS_POSIX, "POSIX shell"),
    "signals": (IS_POSIX, "signals that one process can send to another"),
    "rlimit": (IS_POSIX, "resource limits"),
    "/dev": (IS_POSIX, "/dev/fd or /dev/stdout"),
    "modes": (IS_POSIX, "POSIX owners and file modes"),
    "symlinks": (IS_POSIX, "symbolic links for ordinary users"),
    "unlink": (IS_POSIX, "way to remove or replace a file that is open"),
    "dbstat": ("ENABLE_DBSTAT_VTAB" in _SQLITE_OPTIONS, "dbstat module in its SQLite"),
    # The manual lists what pbranch cannot do without these, such as `gc` beside another handle.
    "locks": (locks.AVAILABLE, "locks that belong to a descriptor"),
}


def has(feature):
    return FEATURES[feature][0]


def needs(feature):
    """Make a marker that skips a test, a parameter or a module where the feature is missing."""
    return pytest.mark.skipif(not has(feature), reason=f"this system has no {FEATURES[feature][1]}")


def require(feature):
    """Skip the running test if the feature is missing. This is `needs` for helpers and fixtures."""
    __tracebackhide__ = True
    if not has(feature):
        pytest.skip(needs(feature).kwargs["reason"])
