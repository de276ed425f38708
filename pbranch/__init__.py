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
    from pbranch.history.diff import RowChange, SchemaChange
    from pbranch.library.diff import Diff
    from pbranch.library.kv import KeyValueStore
    from pbranch.library.merge_result import Conflict, MergeConflict, MergeResult, SyncResult
    from pbranch.library.mvcc import MVCCTable
    from pbranch.library.results import (
        Blame,
        Commit,
        ImportResult,
        Operation,
        Revision,
        ShowResult,
        Transfer,
    )
    from pbranch.library.review import Review
    from pbranch.merge.conflict import Renumbered

__version__ = "0.2.0"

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
        """Load a class when it is first used, since every command is a new process."""
        match name:
            case "RowChange" | "SchemaChange":
                from pbranch.history import diff as module
            case "Diff":
                from pbranch.library import diff as module
            case "KeyValueStore":
                from pbranch.library import kv as module
            case "Conflict" | "MergeConflict" | "MergeResult" | "SyncResult":
                from pbranch.library import merge_result as module
            case "MVCCTable":
                from pbranch.library import mvcc as module
            case "Review":
                from pbranch.library import review as module
            case "Renumbered":
                from pbranch.merge import conflict as module
            case _ if name in __all__:
                from pbranch.library import results as module
            case _:
                raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(module, name)
        return globals()[name]
