"""A base for the rows that both sides have from one insert, though their common ancestor has not.

A cherry-pick leaves such rows, and so does undoing a commit that was pushed. Their origins say that
they are the same rows. Their first committed version says which side has edited them since.
"""

from collections.abc import Callable, Iterator

from pbranch.identity.counterparts import counterpart, paired_tables, same_layout
from pbranch.identity.keys import same_key_columns
from pbranch.identity.pairing import number_of, shifts_by_tag
from pbranch.model.commit import CommitValue
from pbranch.model.origins import BY_NUMBER, Span, differences, joined
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import ordered, rowdiff
from pbranch.rowmap.cells import Row


def with_shared_inserts(
    base: SnapshotValue,
    ours: SnapshotValue,
    theirs: SnapshotValue,
    commits: Callable[[], list[CommitValue]],
) -> SnapshotValue:
    """Add to the base the first version of each such row in which the sides differ.

    `commits` gives those since the base, newest first. It is called only if there are such inserts.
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
        shifts = [shifts_by_tag(spans[side] for _, _, spans in stretches) for side in range(3)]
        tags = (shifts[1].keys() & shifts[2].keys()) - shifts[0].keys() - {BY_NUMBER[0][0]}
        versions = (
            (counterpart(c.snapshot, ours, own, "") for c in reversed(commits())) if tags else ()
        )
        rows, spans = {}, []
        for number, row, span in _first_versions(filter(None, versions), tags, old):
            found = [
                number_of(t, span.origins(number), s) for t, s in zip((own, other), shifts[1:])
            ]
            is_free = number not in rows and old.rows.get(number) is None
            if is_free and None not in found and own.rows.get(found[0]) != other.rows.get(found[1]):
                rows[number] = row
                spans.append(span.cut(number, number))
        if rows:
            table = old.edited(rows).with_origins(old.origins.assigned(joined(sorted(spans))))
            base = base.with_table(table)
    return base


def _first_versions(
    versions: Iterator[TableValue], tags: set[int], like: TableValue
) -> Iterator[tuple[int, Row, Span]]:
    """Yield the rows of these writes, each from the first version that has any of its write's."""
    before, left = like.origins, set(tags)
    for version in versions:
        spans = [
            span.cut(a, b) for a, b, (_, span) in differences([before, version.origins]) if span
        ]
        spans = [span for span in spans if any(tag in left for tag, _ in span.sources)]
        left -= {tag for span in spans for tag, _ in span.sources}
        if version.schema.is_numbered and same_layout(version.schema, like.schema):
            for span in spans:
                rows = ordered.between(version.rows, span.first, span.last)
                yield from ((number, row, span) for number, row in rows)
        if not left:
            return
        before = version.origins
