"""Git for relational data, in one SQLite file. Start with `pbranch.open`."""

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
from pbranch.library.branch import Branch, Snapshot
from pbranch.library.database import Database, open
from pbranch.library.kv import KeyValueStore
from pbranch.library.mvcc import MVCCTable
from pbranch.library.results import Commit, ImportResult, MergeResult, Revision
from pbranch.library.table import Table
from pbranch.library.transaction import Transaction
from pbranch.merge.conflict import Conflict, MergeConflict
from pbranch.values.diff import Diff, RowChange, SchemaChange

__version__ = "0.1.0"

__all__ = [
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
    "ReadOnlyError",
    "Revision",
    "RowChange",
    "SchemaChange",
    "Snapshot",
    "StorageError",
    "Table",
    "Transaction",
    "open",
]

for _name in __all__:
    if _name.endswith("Error") or _name == "MergeConflict":
        globals()[_name].__module__ = __name__  # so that tracebacks show the public name
