"""Pairing rows whose keys the user named in a put or an import.

Unlike a key that SQLite generated, a named key may mean something, as a year does. So two rows
under the same named key may be one row, even though their origins differ.
"""

from pbranch.identity.pairing import PairedRow
from pbranch.merge.conflict import BASE, OURS, THEIRS
from pbranch.merge.renumbering.tables import NumberedTable
from pbranch.model.origins import Span


def _spans_if_unmoved(table: NumberedTable, rows: list[PairedRow]) -> list[Span]:
    """Return all spans of these rows, or none if a row of the same writes was renumbered."""
    spans = [span for row in rows for span in row.spans.values()]
    return [] if any(map(table.has_moved, spans)) else spans


def join(table: NumberedTable) -> None:
    """Join all rows under each named key into one row, unless one of them has been renumbered."""
    pairing = table.pairing
    for number in sorted({number for rows in pairing.by_number for number in rows}):
        rows = list(dict.fromkeys(rows[number] for rows in pairing.by_number if number in rows))
        if any(span.is_named for span in _spans_if_unmoved(table, rows)):
            for other in rows[1:]:
                pairing.join(rows[0], other)


def doubt_replacements(table: NumberedTable) -> None:
    """Pair a base row with the row that one side put in its place, and mark that row as in doubt.

    This applies where both keys were named, and the other side still has the base's row. A conflict
    is then a choice between the two rows, and neither gets a key that nobody named.
    """
    pairing = table.pairing
    for side, other in ((OURS, THEIRS), (THEIRS, OURS)):
        for number, new in list(pairing.by_number[side].items()):
            old = pairing.by_number[BASE].get(number)
            if old and old.numbers.keys() == {BASE, other} and len(new.numbers) == 1:
                spans = _spans_if_unmoved(table, [old, new])
                if spans and all(span.is_named for span in spans):
                    span = new.spans[side]
                    new.spans[side] = span._replace(maybe=old.spans[BASE].sources + span.maybe)
                    pairing.join(old, new)
