"""Git for relational data, in one SQLite file. Start with `pbranch.open`."""

from typing import TYPE_CHECKING

from pbranch.errors import (
    BusyError,
    ConstraintError,
    CorruptError,
    Error,
    FormatError,
    InputError,
    LimitError,
    NotFoundError,
    ReadOnlyError,
    StorageError,
)
from pbranch.memory.cycle_collector import paused_gc as _paused_gc

with _paused_gc():  # importing makes many objects and no garbage
    from pbranch.library.branch import Branch, Snapshot
    from pbranch.library.database import Database
    from pbranch.library.opening import clone, open
    from pbranch.library.table import Table
    from pbranch.library.transaction import Transaction

if TYPE_CHECKING:
    from pbranch.history.diff import Diff, RowChange, SchemaChange
    from pbranch.library.kv import KeyValueStore
    from pbranch.library.mvcc import MVCCTable
    from pbranch.library.results import Commit, ImportResult, MergeResult, Revision, ShowResult
    from pbranch.library.review import Review
    from pbranch.merge.conflict import Conflict, MergeConflict, Renumbered
    from pbranch.operations.log import Blame
    from pbranch.operations.remotes import Transfer
    from pbranch.operations.sync import SyncResult
    from pbranch.operations.undo import Operation

# Every command is a new process, so these load when they are first used.
_LATER = {
    "pbranch.operations.log": ("Blame",),
    "pbranch.library.kv": ("KeyValueStore",),
    "pbranch.library.mvcc": ("MVCCTable",),
    "pbranch.library.results": ("Commit", "ImportResult", "MergeResult", "Revision", "ShowResult"),
    "pbranch.library.review": ("Review",),
    "pbranch.operations.remotes": ("Transfer",),
    "pbranch.operations.sync": ("SyncResult",),
    "pbranch.operations.undo": ("Operation",),
    "pbranch.merge.conflict": ("Conflict", "MergeConflict", "Renumbered"),
    "pbranch.history.diff": ("Diff", "RowChange", "SchemaChange"),
}

__version__ = "0.1.0"

__all__ = [
    "Blame",
    "Branch",
    "BusyError",
    "Commit",
    "Conflict",
    "ConstraintError",
    "CorruptError",
    "Database",
    "Diff",
    "Error",
    "FormatError",
    "ImportResult",
    "InputError",
    "KeyValueStore",
    "LimitError",
    "MVCCTable",
    "MergeConflict",
    "MergeResult",
    "NotFoundError",
    "Operation",
    "ReadOnlyError",
    "Renumbered",
    "Review",
    "Revision",
    "RowChange",
    "SchemaChange",
    "ShowResult",
    "Snapshot",
    "StorageError",
    "SyncResult",
    "Table",
    "Transaction",
    "Transfer",
    "clone",
    "open",
]

for _name in __all__:
    if _name.endswith("Error"):
        globals()[_name].__module__ = __name__  # so that tracebacks show the public name


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _LATER.items():
            if name in names:
                globals()[name] = getattr(__import__(module, fromlist=names), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
