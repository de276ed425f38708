"""What must be true of rows that carry tokens. Nothing here knows pbranch.

A *token* is a text such as "t7", given to one row when it is inserted and to no other. An edit
writes a value that names the token it was meant for, such as "t7.e12", and the next edit of that
cell makes it "t7.e12.e20". A child stores its parent's token beside the foreign key. So the rows
themselves show an edit or a child that strayed.

A *state* maps tokens to rows. States are merged by token, and keys play no part:

    base    t1: a=NULL    t2
    ours    t1: a=t1.e4   t2   t3
    theirs  t1: a=NULL              t5
    merged  t1: a=t1.e4        t3   t5

A *clash* is a row for which that gives no answer. The product must report a conflict for it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import takewhile

EDITED_COLUMNS = ("a", "b")
CONTENT_COLUMNS = (*EDITED_COLUMNS, "parent_token")
DISPUTED = "<disputed>"  # A cell of a combined base, on which the bases clash.


class Violation(Exception):
    """Raised when the product breaks a rule of the model."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise Violation(message)


@dataclass(frozen=True)
class Row:
    """A row's content. Its key and foreign key are only labels, so equality ignores them."""

    table: str
    a: str | None = None
    b: str | None = None
    parent_token: str | None = None
    key: object = field(default=None, compare=False)
    parent_id: int | None = field(default=None, compare=False)
    # In a combined base: one base deleted this row and another changed it.
    disputed: bool = field(default=False, repr=False)


State = dict[str, Row]


def checked_state(rows: Iterable[tuple[str, Row]], parent_table: Callable, where: str) -> State:
    """Index rows by token, and check for doubles, stray edits and wrong parents."""
    state: State = {}
    for token, row in rows:
        require(token not in state, f"doubled row: {where} has {token} twice")
        state[token] = row
    token_at = {(row.table, row.key): token for token, row in state.items()}
    for token, row in state.items():
        for value in (row.a, row.b):
            meant_for = value.partition(".")[0] if value else token
            require(meant_for == token, f"edit on another row: {where} has {value} on {token}")
        if row.parent_token or row.parent_id is not None:
            found = token_at.get((parent_table(row.table), row.parent_id))
            require(
                found and found == row.parent_token,
                f"wrong parent: in {where}, {token} belongs to {row.parent_token}, not {found}",
            )
    return state


def check_same(expected: State, found: State, where: str, exempt: Iterable[str] = ()) -> None:
    """Check that two states have the same tokens with the same content, but for `exempt`."""
    for token in sorted((expected.keys() | found.keys()).difference(exempt)):
        wanted, row = expected.get(token), found.get(token)
        require(row, f"lost row: {where} lacks {token}, {wanted}")
        require(wanted, f"unwanted row: {where} has {token}, {row}")
        require(row == wanted, f"lost edit: {where} has {token} as {row}, not {wanted}")


def merge(base: State, ours: State, theirs: State) -> tuple[State, set[str]]:
    """Merge by token, and return the result and the tokens that clash.

    A row that both sides have and `base` lacks, as after a cherry-pick, starts from the edits that
    they have in common.
    """
    merged, clashes = {}, set()
    for token in sorted(ours.keys() | theirs.keys()):
        if token in ours and token in theirs:
            start = base.get(token) or common_edits(ours[token], theirs[token])
            versions = (start, ours[token], theirs[token])
            cells = {
                column: merge_cell(*(getattr(row, column) for row in versions))
                for column in EDITED_COLUMNS
            }
            merged[token] = replace(ours[token], **cells)
            if DISPUTED in cells.values():
                clashes.add(token)
            continue
        row = ours.get(token) or theirs[token]
        if token not in base:
            merged[token] = row
        elif row != base[token]:
            merged[token] = replace(row, disputed=True)
            clashes.add(token)
    return merged, clashes


def common_edits(ours: Row, theirs: Row) -> Row:
    cells = {}
    for column in EDITED_COLUMNS:
        pairs = zip(*((getattr(row, column) or "").split(".") for row in (ours, theirs)))
        parts = [part for part, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)]
        cells[column] = ".".join(parts) if len(parts) > 1 else None
    return replace(ours, **cells)


def merge_cell(base: str | None, ours: str | None, theirs: str | None) -> str | None:
    if ours == theirs:
        return ours
    if ours == base != DISPUTED:
        return theirs
    if theirs == base != DISPUTED:
        return ours
    return DISPUTED


def has_orphans(state: State) -> bool:
    return any(row.parent_token and row.parent_token not in state for row in state.values())


def check_merge(
    sides: tuple[State, State, State], found: State, shown: set[str], where: str
) -> None:
    """Check what a merge of `sides`, which are base, ours and theirs, left behind.

    `shown` has the tokens in the conflicts that were answered. Each of those rows may be absent, or
    have in each cell any side's value. Every other row has just one right outcome.
    """
    expected, clashes = merge(*sides)
    silent = sorted(clashes - shown)
    require(not silent, f"no conflict: both sides changed or deleted {silent} in {where}")
    check_same(expected, found, where, exempt=shown)
    for token in sorted(shown & found.keys()):
        for column in CONTENT_COLUMNS:
            offered = [getattr(side[token], column) for side in sides if token in side]
            value = getattr(found[token], column)
            require(value in offered, f"value of no side: {where} has {value} on {token}")


class CommitGraph:
    """The parents of every commit seen so far, in any clone, and the merge bases they imply."""

    def __init__(self) -> None:
        self.parents: dict[str, tuple[str, ...]] = {}

    def ancestors(self, commits: Iterable[str]) -> set[str]:
        """The commits and all that they descend from."""
        found, pending = set(), list(commits)
        while pending:
            commit = pending.pop()
            if commit not in found:
                found.add(commit)
                pending.extend(self.parents[commit])
        return found

    def first_parents(self, commit: str) -> list[str]:
        """The commits that `commit~0`, `commit~1` and so on name."""
        line = [commit]
        while self.parents[line[-1]]:
            line.append(self.parents[line[-1]][0])
        return line

    def base(self, ours: list[str], theirs: list[str], read: Callable) -> State:
        """The state of the nearest common ancestor. Several are merged into one, as in Git."""
        common = self.ancestors(ours) & self.ancestors(theirs)
        older = {parent for commit in common for parent in self.parents[commit]}
        nearest = [commit for commit in self.parents if commit in common - older]
        state = read(nearest[0])
        for count, commit in enumerate(nearest[1:], 1):
            deeper = self.base(nearest[:count], [commit], read)
            state, _ = merge(deeper, state, read(commit))
        return state
