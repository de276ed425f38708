"""What a caller may decide about a merge."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple

from pbranch.merge.rows import Rule
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap.bulk import Spill, in_memory


class Policy(NamedTuple):
    """What may not change on both sides, and what becomes of two rows under one number."""

    rule: Rule
    renumber: bool = False  # keep both, and give one another key
    advises_renumbering: bool = False  # the caller has such an option, for conflicts to name
    fixed: int | None = None  # the side, OURS or THEIRS, whose rows all keep their numbers
    by_key: bool = False  # as the line protocol has it: rows that were put under one key are one
    published: Callable[[], Sequence[SnapshotValue]] = tuple  # these rows keep their numbers first
    last_key: Callable[[TableValue], int] = attrgetter("sequence")  # a new number is above this
    spill: Callable[[], Spill] = lambda: in_memory  # for the rows of a large merge

    @property
    def joins_equal_rows(self) -> bool:
        """Two transactions that each insert a row must not pass for one."""
        return self.rule != "exclusive"
