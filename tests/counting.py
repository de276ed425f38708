"""Counting the work that a step does, in nodes, rows, bytes and SQLite's instructions."""

import os
import sqlite3
import sys
from collections import Counter, defaultdict
from contextlib import contextmanager

import pbranch
from pbranch.rowmap.trie import RowMap
from pbranch.storage import node_reader
from persistence.batch import NodeBatch
from persistence.file import File

_PRODUCT = os.path.dirname(pbranch.__file__) + os.sep
_INSTRUCTIONS_AT_ONCE = 200

# What to count, in the calls of which function, and how much each call adds.
_COUNTED = [
    ("nodes read", File, "nodes", lambda file, names: len(names)),
    ("nodes read", File, "packed", lambda file, names: len(names)),
    ("nodes read", File, "links", lambda file, names: len(names)),
    ("nodes written", NodeBatch, "add_packed", lambda batch, node: 1),
    ("bytes written", NodeBatch, "add_packed", lambda batch, node: sum(map(len, node))),
    ("bytes written", File, "append", lambda file, seq, record: len(record)),
    ("bytes written", File, "try_append", lambda file, seq, record: len(record)),
    ("rows decoded", node_reader.NodeReader, "_leaf", lambda reader, leaf, blob: leaf.size),
    ("rows visited", RowMap, "entries", lambda leaf, may_keep=True: leaf.size),
]


class Work:
    """What one step did, and from where."""

    def __init__(self):
        self.counts = Counter()
        self._stacks = defaultdict(Counter)

    def add(self, unit, amount):
        self.counts[unit] += amount
        stack, frame = [], sys._getframe()
        while frame := frame.f_back:
            stack.append(frame.f_code)
        self._stacks[unit][tuple(stack)] += amount

    def busiest_stack(self, unit):
        """The functions of pbranch that did the most of it, from the outermost."""
        ((stack, _),) = self._stacks[unit].most_common(1)
        return [
            f"{code.co_filename.removeprefix(_PRODUCT)}:{code.co_name}"
            for code in reversed(stack)
            if code.co_filename.startswith(_PRODUCT)
        ]


class Meter:
    """Counts on every file and SQLite connection that is opened while the patch holds.

    SQLite's instructions stand for the rows that go into or come out of a working copy or a
    checkout, and for those that SQLite only scans.
    """

    def __init__(self, patch):
        self._work = None
        for unit, owner, name, amount in _COUNTED:
            patch.setattr(owner, name, self._counting(getattr(owner, name), unit, amount))
        connect = sqlite3.connect

        def connect_counting(*arguments, **options):
            connection = connect(*arguments, **options)
            sqlite3.Connection.set_progress_handler(connection, self._tick, _INSTRUCTIONS_AT_ONCE)
            return connection

        patch.setattr(sqlite3, "connect", connect_counting)

    def _counting(self, function, unit, amount):
        def counting(*arguments, **options):
            if self._work is not None:
                self._work.add(unit, amount(*arguments, **options))
            return function(*arguments, **options)

        return counting

    def _tick(self):
        if self._work is not None:
            self._work.add("SQLite instructions", _INSTRUCTIONS_AT_ONCE)

    @contextmanager
    def measuring(self):
        self._work = Work()
        try:
            yield self._work
        finally:
            self._work = None
