"""Adding to a merge's base the rows that both sides got from the same insert after that base.

A cherry-pick leaves such rows, and so does undoing a commit that was pushed. Their origins show
that they are the same rows. Their first committed version shows which side has edited them since,
so that version serves as their base.

That holds only for a row that was inserted after the base. A row that was deleted before the base,
and that each side brought back, gets no base here. So if its two versions differ, it is a conflict.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from math import inf

from pbranch.identity.counterparts import counterpart, paired_tables, same_layout
from pbranch.identity.keys import same_key_columns
from pbranch.identity.pairing import Stretch, number_of, shifts_by_tag
from pbranch.model.origins import BY_NUMBER, Origin, Span, differences, joined
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import ordered, rowdiff
from pbranch.rowmap.cells import Row


def with_shared_inserts(
    base: SnapshotValue,
    ours: SnapshotValue,
    theirs: SnapshotValue,
    history: Callable[[], list[SnapshotValue]],
) -> SnapshotValue:
    """Return the base with the first version of each shared row that differs between the sides.

    `history` returns the snapshots committed since the base, oldest first. It is called only if
    needed.
    """
    for own, other in paired_tables(ours, theirs):
        if not (own and other) or rowdiff.shared(own.rows, other.rows):
            continue
        old = counterpart(base, ours, own, "") or TableValue(own.schema)
        if not all(
            t.schema.is_numbered and same_key_columns(t.schema, own.schema)
            for t in (old, own, other)
        ):
            continue
        stretches = differences([old.origins, own.origins, other.origins])
        tags = _shared_tags(stretches)
        if not tags:
            continue
        shifts = [shifts_by_tag(spans[side] for _, _, spans in stretches) for side in range(3)]
        versions = (counterpart(snapshot, ours, own, "") for snapshot in history())
        rows, spans = {}, []
        for number, row, span in _first_versions(filter(None, versions), tags, old):
            was, mine, yours = map(number_of, (old, own, other), [span.origins(number)] * 3, shifts)
            if was is None and mine is not None and yours is not None:
                is_free = number not in rows and old.rows.get(number) is None
                may_be_older = any(old.origins.at(born) for _, born in span.origins(number))
                if is_free and not may_be_older and own.rows.get(mine) != other.rows.get(yours):
                    rows[number] = row
                    spans.append(span.cut(number, number))
        if rows:
            table = old.edited(rows).with_origins(old.origins.assigned(joined(sorted(spans))))
            base = base.with_table(table)
    return base


def _shared_tags(stretches: list[Stretch]) -> set[int]:
    """Return the tags of the writes from which both sides have an origin that the base lacks."""
    born = defaultdict(list)
    for first, last, (older, *spans) in stretches:
        for side, span in enumerate(spans):
            for tag, shift in set(span.sources if span else ()).difference(
                older.sources if older else ()
            ):
                born[tag].append((first - shift, last - shift, side))
    shared = set()
    for tag, found in born.items():
        ends = [-inf, -inf]
        for first, last, side in sorted(found):
            if first <= ends[1 - side]:
                shared.add(tag)
            ends[side] = max(ends[side], last)
    return shared - {tag for tag, _ in BY_NUMBER}


def _first_versions(
    versions: Iterator[TableValue], tags: set[int], base: TableValue
) -> Iterator[tuple[int, Row, Span]]:
    """Yield the number, row and span of each row that the writes with these `tags` inserted.

    Each row comes from the first of the `versions` that has it. It is skipped if the base has it,
    or if that version has other columns than the base.
    """
    before, seen = base.origins, set[Origin]()
    for version in versions:
        fits = version.schema.is_numbered and same_layout(version.schema, base.schema)
        for first, last, (_, span) in differences([before, version.origins]):
            if span and any(tag in tags for tag, _ in span.sources):
                for number, row in ordered.between(version.rows, first, last):
                    if fits and seen.isdisjoint(span.origins(number)):
                        yield number, row, span
                    seen |= span.origins(number)
        before = version.origins
