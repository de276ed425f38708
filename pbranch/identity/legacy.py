"""Origins for the tables of file formats 1 and 2, which did not store any.

The origins are worked out from history: a row comes from the commit that added it, and follows the
renumberings that format 2's merges recorded. The result depends only on a commit's ancestors, so
every copy of a file finds the same origins. The cost is that of all the table's changes since it
was created, until a write stores the result.
"""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from pbranch.identity.counterparts import counterpart
from pbranch.identity.keys import keyed_as, same_key_columns
from pbranch.identity.likeness import renamed_last_rows
from pbranch.identity.new_rows import Verdict, by_number, tagged_by_content, with_new_rows
from pbranch.identity.pairing import with_moved_origins
from pbranch.identity.references import holds
from pbranch.model.commit import CommitInfo, CommitValue, Lookup, ancestry
from pbranch.model.origins import NO_ORIGINS, Origins, Span, differences, named, new_tag
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import BranchValue
from pbranch.model.table import TableValue, lookup_key
from pbranch.rowmap import ordered, rowdiff

_Version = tuple[CommitValue, TableValue]


def as_commit(at: BranchValue) -> CommitValue:
    """Wrap a branch's current rows in a temporary commit whose parent is the branch's head."""
    return CommitValue(new_tag().to_bytes(8), (at.head,), at.snapshot, CommitInfo("", "", 0, 0))


class LegacyOrigins:
    """Works out the origins of tables that have none stored, and caches the results."""

    def __init__(self, lookup: Lookup) -> None:
        self._lookup = lookup
        self._known: dict[tuple[bytes, int], Origins] = {}

    def table(self, commit: CommitValue, table: TableValue) -> TableValue:
        """Return a table of this commit with its origins, worked out from history if needed."""
        if table.origins:
            return table
        pending = [(commit, table)]
        while pending:
            last, version = pending[-1]
            parents = (
                [] if _id(last, version) in self._known else list(self._parents(last, version))
            )
            if missing := [p for p in parents if not p[1].origins and _id(*p) not in self._known]:
                pending += missing
            elif _id(*pending.pop()) not in self._known:
                self._known[_id(last, version)] = self._work_out(last, version, parents)
        return table.with_origins(self._known[_id(commit, table)])

    def snapshot(self, commit: CommitValue, beside: Sequence[SnapshotValue] = ()) -> SnapshotValue:
        """Return a commit's snapshot, with origins for the numbered tables that lack them.

        `beside` has the snapshots that it will be compared with. A table is skipped if all of them
        have the same rows and no origins either.
        """
        snapshot = commit.snapshot
        for table in snapshot.in_order():
            if table.origins or not table.rows.size:
                continue
            others = [counterpart(other, commit.snapshot, table, "") for other in beside]
            if others and all(
                t and not t.origins and rowdiff.shared(t.rows, table.rows) for t in others
            ):
                continue
            if any(t and t.schema.is_numbered for t in (table, *others)):
                snapshot = snapshot.with_rows(self.table(commit, table))
        return snapshot

    def _parents(self, commit: CommitValue, table: TableValue) -> Iterator[_Version]:
        """Yield each parent commit in which the table has rows, with its version of the table."""
        for parent in map(self._lookup, commit.parents):
            old = counterpart(parent.snapshot, commit.snapshot, table, "")
            if old and old.rows.size:
                yield parent, old

    def _work_out(self, commit: CommitValue, table: TableValue, parents: list[_Version]) -> Origins:
        """Work out a table's origins in one commit, once those in its parents are known."""
        olds = [
            _moved(commit, parent, old.with_origins(old.origins or self._known[_id(parent, old)]))
            for parent, old in parents
            if same_key_columns(old.schema, table.schema)
        ]
        if parents and not olds and table.schema.key:
            return by_number(table) if table.schema.is_numbered else NO_ORIGINS
        first, *others = olds or [TableValue(table.schema)]
        origins = first.origins
        for other in others:
            origins = _merged(table, first.with_origins(origins), other)
        if not table.schema.is_numbered:
            return origins

        def judge(number: int) -> Verdict:
            return Verdict.SAME if any(holds(o, number) for o in others) else Verdict.DOUBTFUL

        tag = named(int.from_bytes(commit.id[:8]) >> 1)
        start = keyed_as(first, table.schema).with_origins(origins)
        may_reuse = table.schema.key and not table.schema.generates_keys and not others
        doubts = renamed_last_rows(start, table) if may_reuse else ()
        origins = with_new_rows(start, table, tag, judge, doubts)
        return origins if others else tagged_by_content(start, table, origins)


def tied_to_branch_commit(lookup: Lookup, loose: CommitValue, head: bytes) -> CommitValue:
    """Tie a loose commit of an older format to the commit that took its place on a branch.

    A checkout starts from a loose commit if its import was not committed at once. The checkout's
    rows must get the same origins as the branch's. So this looks in the history of `head` for a
    *twin*: a commit with the same parents. A twin with equal contents is returned itself.
    Otherwise, if there is exactly one twin and `loose` is no merge, `loose` is returned as the
    twin's child. In any other case, or if it has origins already, `loose` is returned as it is.
    """
    if any(table.origins for table in loose.snapshot.in_order()):
        return loose
    later = list(ancestry(lookup, head, since=loose.info.generation))
    twins = [commit for commit in later if commit.parents == loose.parents]
    for twin in twins:
        if twin.snapshot.equals(loose.snapshot):
            return twin
    if len(twins) == 1 and len(loose.parents) == 1 and not loose.info.renumbered:
        return replace(loose, parents=(twins[0].id,))
    return loose


def _id(commit: CommitValue, table: TableValue) -> tuple[bytes, int]:
    return commit.id, table.schema.id


def _moved(commit: CommitValue, parent: CommitValue, table: TableValue) -> TableValue:
    """Return a parent's table under the numbers that a merge of format 2 gave its rows."""
    recorded = dict(zip(commit.parents, commit.info.renumbered))
    moves = recorded.get(parent.id, {}).get(table.schema.id, {})
    edits = dict.fromkeys(lookup_key(table.schema, old) for old in moves)
    for old, new in moves.items():
        if new is not None:
            edits[lookup_key(table.schema, new)] = table.rows.get(lookup_key(table.schema, old))
    return with_moved_origins(table.edited(edits), moves)


def _merged(result: TableValue, first: TableValue, second: TableValue) -> Origins:
    """Return the origins of a merge's `result`, given the table in its two parents.

    A row comes from the parent that has it. If both have a row under its number, it comes from the
    parent or parents whose row it equals, or else from the first.
    """
    spans = []
    for start, end, (ours, theirs) in differences([first.origins, second.origins]):
        if theirs and not ours:
            spans.append(theirs.cut(start, end))
        elif theirs and ours:
            for number, row in ordered.between(second.rows, start, end):
                own = first.rows.get(number)
                if own == row:
                    both = tuple(sorted({*ours.sources, *theirs.sources}))
                    spans.append(Span(number, number, both))
                elif own is None or result.rows.get(number) == row:
                    spans.append(theirs.cut(number, number))
    return first.origins.assigned(spans)
