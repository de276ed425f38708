"""Keeping a forked child from disturbing its parent's files.

A child inherits copies of its parent's connections, and shares its descriptors. To use them, or
even to close them, acts on the parent's files. So each object that owns a connection or descriptor
registers how a child must abandon it:

    on_fork(copy, lambda copy: keep_forever(copy.connection))
"""

import atexit
import os
import sys
from _thread import LockType, RLock, get_ident
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar
from weakref import ref

T = TypeVar("T")

INHERITED = "this database was opened before a fork: call pbranch.open again in the child"


class _Duty(NamedTuple):
    """The arguments of one `on_fork` call, apart from the owner."""

    abandon: Callable[[Any], object]
    lock: "RLock | LockType | None"
    patience: float


class _Fork(NamedTuple):
    """What a fork holds from just before it until just after it."""

    # Strong references, or the child would finalize the owners that only other threads refer to.
    owners: list[object]
    locks: "list[RLock | LockType]"
    among_threads: bool


_duties: dict[int, tuple["ref[object]", _Duty]] = {}
_under_way: dict[int, _Fork] = {}  # by the thread that forks
_kept: list[object] = []
among_threads = False
"""Whether this process was forked while other threads ran, which may have left locks held."""


def on_fork(
    owner: T,
    abandon: Callable[[T], object],
    lock: "RLock | LockType | None" = None,
    patience: float = 0,
) -> None:
    """While `owner` lives, call `abandon(owner)` in each child of this process, oldest first.

    `abandon` must not refer to the owner, wait, or call SQLite. The fork first waits up to
    `patience` seconds for `lock`, so that no other thread is in the middle of using the owner.

    An owner has one registration, which a later call replaces. A child starts with none, so
    `abandon` must register again if the child's own forks matter.
    """
    key, forget = id(owner), _duties.pop
    _duties[key] = ref(owner, lambda _: forget(key, None)), _Duty(abandon, lock, patience)


def keep_forever(thing: object) -> None:
    """Keep an object from ever being finalized, even as the interpreter exits."""
    if not _kept:
        atexit.register(_outlive_the_interpreter)
    _kept.append(thing)


def _outlive_the_interpreter() -> None:
    """Leak a reference to the kept objects, so that the interpreter's shutdown cannot free them."""
    import ctypes

    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_kept))


def _living() -> list[tuple[object, _Duty]]:
    found = [(weak(), duty) for weak, duty in _duties.copy().values()]
    return [(owner, duty) for owner, duty in found if owner is not None]


def _before() -> None:
    """Before a fork, take the registered locks, in order of their patience."""
    fork = _under_way[get_ident()] = _Fork([], [], len(sys._current_frames()) > 1)
    seen: set[int] = set()
    for _ in range(3):  # other threads may open more while this one waits
        new = [(owner, duty) for owner, duty in _living() if id(owner) not in seen]
        # A lock that users can hold for long is taken before those inside it, and waited for less.
        for owner, duty in sorted(new, key=lambda pair: pair[1].patience):
            seen.add(id(owner))
            fork.owners.append(owner)
            if duty.lock is not None and duty.lock.acquire(timeout=duty.patience):
                fork.locks.append(duty.lock)


def _in_parent() -> None:
    """After a fork, release the locks that `_before` took."""
    if fork := _under_way.pop(get_ident(), None):
        for lock in fork.locks:
            lock.release()


def _in_child() -> None:
    """In a new child, release the fork's locks, and abandon every registered owner."""
    global among_threads
    living = _living()
    among_threads |= any(fork.among_threads for fork in _under_way.values())
    _in_parent()
    _under_way.clear()
    _duties.clear()
    for owner, duty in living:
        duty.abandon(owner)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_in_parent, after_in_child=_in_child)
