"""The options that a caller may set for a merge."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple

from pbranch.merge.rows import Rule
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap.bulk import Spill, in_memory


class Policy(NamedTuple):
    """The options of a merge: what conflicts, and what happens to two rows under one number.

    Attributes:
        rule: What the two sides may not both change.
        renumber: Keep both of two different rows under one key, and give one of them a new key.
        advises_renumbering: The caller offers a `renumber` option, which conflicts should mention.
        fixed: The side, OURS or THEIRS, whose rows all keep their numbers.
        by_key: Treat the rows that were put under one key as one row, as the line protocol does.
        published: Returns the snapshots that remotes have. Their rows keep their numbers in
            preference to other rows.
        last_key: Returns the highest key generated for a table. New numbers are above it.
        spill: Returns the function that moves the rows of a large merge out of memory.
    """

    rule: Rule
    renumber: bool = False
    advises_renumbering: bool = False
    fixed: int | None = None
    by_key: bool = False
    published: Callable[[], Sequence[SnapshotValue]] = tuple
    last_key: Callable[[TableValue], int] = attrgetter("sequence")
    spill: Callable[[], Spill] = lambda: in_memory

    @property
    def joins_equal_rows(self) -> bool:
        """Do equal rows that both sides added become one row?

        They do not between SQL transactions, where each insert must count.
        """
        return self.rule != "exclusive"
