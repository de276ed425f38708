"""Verifying a file: SQLite's own structure, then everything that a branch or tag leads to."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

from pbranch.errors import CorruptError
from pbranch.model.origins import NO_ORIGINS, Origins, Span
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import MAIN, State
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, same_row
from pbranch.rowmap.positions import position, positions_of
from pbranch.rowmap.trie import LEAF_SIZE, Change, RowMap, Rows, with_changes
from pbranch.schema.definitions import Schema
from pbranch.storage.disk import Disk
from persistence.format import TABLE_NAMES

_MOST_LINES = 20
Shape = tuple[int, int]
"""How many cells a table's keys and rows have."""


def problems(disk: Disk) -> list[str]:
    """Check a file, and return a message for each problem found.

    Each damaged thing is named once, under the first ref that leads to it.
    """
    found = []
    try:
        # Skip other programs' tables: checking them may need those programs' functions or
        # collations. The pragma takes either a table's name or a limit on its output.
        parts = ("sqlite_master", *TABLE_NAMES) if disk.file.foreign_tables() else (_MOST_LINES,)
        for part in parts:
            lines = disk.file.connection.run(f"PRAGMA integrity_check({part})")[:_MOST_LINES]
            found += [f"SQLite: {line}" for (line,) in lines if line != "ok"]
    except CorruptError as error:
        found.append(str(error))
    try:
        found += _Audit(disk.reread()).refs()
    except CorruptError as error:
        found.append(str(error))
    return found


class _Audit:
    """One walk over all that a state leads to. Its methods yield a message for each problem."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._seen: set[object] = set()
        self._origins: dict[int, Origins] = {}  # by table id, the last that were found sound

    def _is_new(self, thing: object) -> bool:
        """Mark a thing as seen, and tell whether this is the first time."""
        count = len(self._seen)
        self._seen.add(thing)
        return len(self._seen) > count

    def refs(self) -> Iterator[str]:
        if MAIN not in self._state.branches:
            yield f"branch {MAIN} is missing"
        for name, branch in sorted(self._state.branches.items()):
            yield from self._snapshot(f"branch {name}", branch.snapshot)
            yield from self._history(f"branch {name}", branch.head)
        for name, id in sorted(self._state.tags.items()):
            yield from self._history(f"tag {name}", id)
        for name, record in sorted(self._state.records.items()):
            for id in record.commits:
                yield from self._history(name, id)

    def _history(self, ref: str, head: bytes) -> Iterator[str]:
        pending: list[tuple[bytes, int | None]] = [(head, None)]
        while pending:
            id, child_generation = pending.pop()
            is_new = self._is_new(id)
            where = f"{ref}, commit {id.hex()[:12]}"
            try:
                commit = self._state.commit(id)
            except CorruptError as error:
                if is_new:
                    yield f"{ref}: {error}"
                continue
            if child_generation is not None and commit.info.generation >= child_generation:
                yield f"{where}: it is not older than its child"
            if is_new:
                yield from self._snapshot(where, commit.snapshot)
                pending += [(parent, commit.info.generation) for parent in commit.parents]

    def _snapshot(self, where: str, snapshot: SnapshotValue) -> Iterator[str]:
        if not self._is_new(snapshot.name or snapshot):
            return
        try:
            tables = snapshot.by_name()
        except CorruptError as error:
            yield f"{where}: {error}"
            return
        for table in tables:
            for problem in self._rows(shape_of(table.schema), table.rows, MIN_INTEGER, MAX_INTEGER):
                yield f"{where}, table {table.schema.name}: {problem}"
            try:
                require_sound_origins(table.origins, self._origins.get(table.schema.id, NO_ORIGINS))
                self._origins[table.schema.id] = table.origins
            except CorruptError as error:
                if self._is_new(str(error)):
                    yield f"{where}, table {table.schema.name}: {error}"

    def _rows(self, shape: Shape, node: RowMap, first: int, last: int) -> Iterator[str]:
        """Check a node and all below it. Its keys' positions must be from `first` to `last`."""
        if not node.size or not self._is_new(node.name or node):
            return
        if node.name is not None and node.size > LEAF_SIZE:
            # Open a throwaway copy, so that the whole history never sits in memory.
            node, source = RowMap(node.size, None, node.name), node.source
            node.source, node.closed = source, True
        try:
            yield from own_problems(shape, node, first, last)
        except CorruptError as error:
            yield str(error)
            return
        if node.children and (view := node.view) and not view.convert:
            yield from self._rows((shape[0], shape[1] - len(view.tail)), view.base, first, last)
            return
        for child, start, end in slots(node, first, last):
            yield from self._rows(shape, child, start, end)


def require_sound_origins(origins: Origins, sound: Origins) -> None:
    """Raise CorruptError if a span of `origins` is malformed, out of order or overlaps another.

    Spans that are also in `sound`, a version that has already been checked, are skipped.
    """
    changes = rowdiff.changes(sound.earlier, origins.earlier)
    earlier = (Span.read((first, *row)) for first, _, row in changes if row is not None)
    recent = (span for span in origins.recent if span not in sound.recent)
    is_in_order = all(a.last < b.first for a, b in pairwise(origins.recent))
    if not is_in_order or any(
        list(origins.spans(span.first, span.last)) != [span] for span in chain(earlier, recent)
    ):
        raise CorruptError("the origins of some rows overlap")


def slots(node: RowMap, first: int, last: int) -> Iterator[tuple[RowMap, int, int]]:
    """Yield an open node's children, each with the first and last position that it may hold."""
    for slot, child in enumerate(node.children or ()):
        yield child, *slot_bounds(node, slot, first, last)


def slot_bounds(node: RowMap, slot: int, first: int, last: int) -> tuple[int, int]:
    """Return the first and last position of an inner node's slot, clipped to `first` and `last`."""
    start, stop = node.low + (slot << node.shift), node.low + (slot + 1 << node.shift)
    return max(first, start), min(last, stop - 1)


def shape_of(schema: Schema) -> Shape:
    return len(schema.key_columns), len(schema.value_columns)


def own_problems(shape: Shape, node: RowMap, first: int, last: int) -> Iterator[str]:
    """Open a node, and if it is a leaf, yield a message for each problem with its rows.

    Raises CorruptError if the node is malformed. The children of an inner node are not checked.
    """
    node.open()
    if node.children is not None:
        return
    rows = (node.patch[0] if node.patch else node).entries(False)
    if node.patch:
        if not _lies_over(rows, node.patch[1].values()):
            yield "a patch does not fit its leaf"
        rows = with_changes(rows, node.patch[1].values())
    if _plainly_fit(rows, shape, first, last):
        return
    for key, row in rows.items():
        if (len(key) if type(key) is tuple else 1, len(row)) != shape:
            yield f"row {key!r} does not fit the table's columns"
        elif not first <= (key if type(key) is int else position(key)) <= last:
            yield f"row {key!r} is out of place"


def _plainly_fit(rows: Rows, shape: Shape, first: int, last: int) -> bool:
    """Tell quickly whether all rows have the right shape and position.

    It handles only integer or text keys, so False means that the rows must be checked one by one.
    """
    types = set(map(type, rows))
    if shape[0] != 1 or set(map(len, rows.values())) != {shape[1]} or types not in ({int}, {str}):
        return False
    positions = rows if int in types else positions_of(rows)
    return bool(first <= min(positions) and max(positions) <= last)


def _lies_over(rows: Rows, changes: Iterable[Change]) -> bool:
    """Tell whether a patch's "before" rows are those of the leaf under it."""
    return all(same_row(rows.get(key), before) for key, before, _ in changes)
