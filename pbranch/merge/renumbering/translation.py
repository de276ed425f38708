"""Showing the rows and conflicts of a merge under the columns and keys that the user knows."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from pbranch.identity.counterparts import counterparts
from pbranch.identity.pairing import PairedRow
from pbranch.identity.references import Place, Renumberer, moved_cell
from pbranch.merge.conflict import OURS, ConflictValue
from pbranch.merge.renumbering.tables import NumberedTable
from pbranch.model.commit import Moves
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import lookup_key
from pbranch.rowmap.cells import Cell, Key, cast
from pbranch.schema import ddl
from pbranch.schema.sqltext import fold


def shown(table: NumberedTable, row: PairedRow | None, side: int) -> dict[str, Cell] | None:
    """Return one side's version of a row as a dict, or None if that side lacks the row.

    The dict has our columns, and then those that only they have. A column that the side lacks shows
    its default.
    """
    if row is None or side not in row.numbers:
        return None
    version = table.tables[side]
    cells = version.schema.named(
        version.rows.get(lookup_key(version.schema, row.numbers[side])) or ()
    )
    ours, theirs = (t.schema.value_columns for t in table.tables[OURS:])
    in_ours = counterparts(theirs, ours)
    columns = [*ours, *(column for column in theirs if column.id not in in_ours)]
    own = counterparts(columns, version.schema.value_columns)
    return {
        c.name: cast(cells[own[c.id].name], c.affinity) if c.id in own else ddl.default_of(c)
        for c in columns
    }


class Translation:
    """A function that rewrites a conflict to use the row numbers that the user knows.

    A row that has lost its number to another row has a spare number during the merge. Its conflicts
    show the old number instead, and list the row that has that number now.
    """

    def __init__(
        self,
        sides: Sequence[tuple[SnapshotValue, Mapping[Place, int]]],
        old_numbers: Sequence[Moves],
        takers: Mapping[tuple[str, int], dict[str, dict[str, Cell] | None]],
    ) -> None:
        """Take what is needed to map spare numbers back.

        `sides` has our snapshot and theirs, each with its `owners`. `old_numbers` has, for each of
        the two, the moves from spare numbers to old ones. `takers` maps a folded table name and a
        spare number to the row that took the old number, as each side has that row.
        """
        self._sides = list(zip(sides, old_numbers))
        self._takers = takers

    def __call__(self, conflict: ConflictValue) -> ConflictValue:
        if conflict.key is None:
            return conflict
        table, reason = conflict.table, conflict.reason
        related = [(name, self._key(name, key)) for name, key in conflict.related]
        related_rows = [
            {side: self._row(name, row) for side, row in rows.items()}
            for (name, _), rows in zip(conflict.related, conflict.related_rows)
        ]
        for name, key in [(table, conflict.key), *conflict.related]:
            if taker := self._takers.get((fold(name), key)):
                old = self._key(name, key)
                reason = reason.replace(
                    f"({key}), which is missing", f"({old}), which is another row now"
                )
                if conflict.kind == "row":
                    related.append((name, old))
                    related_rows.append(taker)
        return replace(
            conflict,
            key=self._key(table, conflict.key),
            reason=reason,
            base=self._row(table, conflict.base),
            ours=self._row(table, conflict.ours),
            theirs=self._row(table, conflict.theirs),
            related=tuple(related),
            related_rows=tuple(related_rows),
        )

    def _key(self, name: str, key: Key) -> Key:
        for (snapshot, owned), numbers in self._sides:
            if table := snapshot.tables.get(fold(name)):
                return Renumberer(table.schema, numbers, owned).key(key)
        return key

    def _row(self, name: str, row: dict[str, Cell] | None) -> dict[str, Cell] | None:
        cells = dict(row or {})
        for (snapshot, owned), numbers in self._sides:
            table = snapshot.tables.get(fold(name))
            for column in table.schema.value_columns if table else ():
                assert table is not None
                moves = numbers.get(owned.get((table.schema.id, column.id), -1))
                if moves and column.name in cells:
                    cells[column.name] = moved_cell(cells[column.name], column, moves)
        return row and cells
