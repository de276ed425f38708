"""What all handles on one open database share."""

import os
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

from pbranch.errors import InputError, LimitError, brief
from pbranch.limits import MAX_MESSAGE
from pbranch.merge.snapshots import Remembered
from pbranch.storage.indexes import Indexes
from pbranch.storage.store import Store
from pbranch.values.cells import to_cell

if TYPE_CHECKING:
    from pbranch.sql.context import SqlContext
    from pbranch.sql.guarded_writer import GuardedWriter


class OpenDatabase:
    """The store, and derived state. The parts that need SQL are imported when first used."""

    def __init__(self, store: Store, author: str) -> None:
        self.store = store
        self.indexes = Indexes()
        self.bases: Remembered = {}
        self.author = author

    @cached_property
    def sql(self) -> "SqlContext":
        from pbranch.sql.context import SqlContext

        return SqlContext(self.store)

    @cached_property
    def writer(self) -> "GuardedWriter":
        from pbranch.sql.guarded_writer import GuardedWriter

        return GuardedWriter(self.sql)

    def forget_derived(self) -> None:
        """Let go of the old snapshots that derived state reflects."""
        self.indexes.clear()
        self.bases.clear()
        if "sql" in vars(self):
            self.sql.checker.forget()
        if writer := vars(self).pop("writer", None):
            writer.close()


def default_author() -> str:
    name = next(filter(None, map(os.environ.get, ("PBRANCH_AUTHOR", "USER", "USERNAME"))), "")
    if not name.strip():
        with suppress(ImportError, KeyError):
            import pwd

            name = pwd.getpwuid(os.getuid()).pw_name
    return name.encode(errors="replace").decode().strip() or "unknown"


def check_text(what: str, text: object) -> str:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"the {what} must be text that is not blank, not {brief(text)}")
    if len(text) > MAX_MESSAGE:
        raise LimitError(f"the {what} is over the limit of {MAX_MESSAGE} characters")
    return str(to_cell(text))
