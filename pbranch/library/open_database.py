"""What all handles on one open database share."""

import os
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakSet

from pbranch.errors import InputError, LimitError, brief
from pbranch.limits import MAX_MESSAGE
from pbranch.merge.snapshots import Remembered
from pbranch.storage.indexes import Indexes
from pbranch.storage.store import Store
from pbranch.values.cells import to_cell
from pbranch.values.snapshot import SnapshotValue

if TYPE_CHECKING:
    from pbranch.sql.constraints import Checker
    from pbranch.sql.guarded_writer import GuardedWriter
    from pbranch.sql.sequences import Sequences


class PinnedSnapshot(NamedTuple):
    """A snapshot, with what keeps its stored nodes from the collector."""

    snapshot: SnapshotValue
    keep: object


class OpenDatabase:
    """The store, and derived state. The parts that need SQL are imported when first used."""

    def __init__(self, store: Store, author: str) -> None:
        self.store = store
        self.indexes = Indexes()
        self.bases: Remembered = {}
        self.sequences: WeakSet[Sequences] = WeakSet()  # one for each SQL connection
        self.author = author

    def pinned(self, branch: str) -> PinnedSnapshot:
        state = self.store.read()
        return PinnedSnapshot(state.branch(branch).snapshot, state.archive)

    @cached_property
    def checker(self) -> "Checker":
        from pbranch.sql.constraints import Checker

        return Checker()

    @cached_property
    def writer(self) -> "GuardedWriter":
        from pbranch.sql.guarded_writer import GuardedWriter

        return GuardedWriter(self)

    def forget_derived(self) -> None:
        """Let go of the old snapshots that derived state reflects."""
        self.indexes.clear()
        self.bases.clear()
        vars(self).pop("checker", None)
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
