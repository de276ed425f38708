"""Branch locks, by which a connection waits for other writers as it would on a plain file.

Without a lock, two transactions that start from one snapshot draw the same next key, and only one
can commit. So each transaction takes the branch's lock before its first write, catches up, and
keeps the lock until it ends.

The branch may have moved before the lock was taken. A transaction that has read nothing yet is then
begun again from the branch's new rows. One that has read fails with "database is locked", as it
would on a plain file in WAL mode.
"""

import sqlite3
from collections.abc import Callable
from typing import Any

from pbranch.schema.sqltext import TRANSACTION_VERBS, keywords, verb
from pbranch.sql.connection.plan import Plan
from pbranch.sql.connection.runner import StatementRunner
from persistence.named_locks import NamedLocks

_KEYS = ""  # the lock for drawing AUTOINCREMENT keys, which all branches share


class _Behind(Exception):
    """The branch moved before its lock was taken, so the statement must be planned again."""


def _locked(cause: str) -> sqlite3.Error:
    error = sqlite3.OperationalError(f"database is locked: {cause}")
    error.sqlite_errorcode, error.sqlite_errorname = sqlite3.SQLITE_BUSY, "SQLITE_BUSY"
    return error


class LockingRunner(StatementRunner):
    """The `StatementRunner` of a connection that was opened with a `timeout`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        store = self._context.store
        self._locks = NamedLocks(store.disk.file.connection.real_path if store.disk else store)
        # The open transaction's statements, while those are only BEGIN, SAVEPOINT and the like. It
        # has then read nothing, so `_reopen` can run them again.
        self._opening: list[str] = []

    def release(self) -> None:
        self._locks.close()
        super().release()

    def is_ready(self, sql: str) -> bool:
        return not self._opening and super().is_ready(sql)

    def attempt(self, work: Callable[[], object], repeatable: bool = True) -> None:
        try:
            super().attempt(work, repeatable)
        finally:
            if not self._connection.in_transaction:
                self._opening = []
                self._locks.release()

    def _run(self, sql: str, parameters: object, execute: Callable[[Plan], object]) -> None:
        controls = verb(sql) in TRANSACTION_VERBS
        opens = controls and (bool(self._opening) or not self._connection.in_transaction)
        if self._opening and not controls and self._is_behind():
            self._reopen()
        try:
            super()._run(sql, parameters, execute)
        except _Behind:
            self._reopen()
            super()._run(sql, parameters, execute)
        if opens:
            self._opening.append(sql)

    def _prepare(self, plan: Plan, sql: str, in_transaction: bool) -> None:
        if "main" in plan.writes or (
            plan.verb == "begin" and not {"immediate", "exclusive"}.isdisjoint(keywords(sql))
        ):
            self._take_branch(has_read=in_transaction and not self._opening)
            if _KEYS not in self._locks and self._draws_keys(plan):
                self._take(_KEYS, "AUTOINCREMENT keys")
        if plan.verb not in TRANSACTION_VERBS:
            self._opening = []
        super()._prepare(plan, sql, in_transaction)

    def _take_branch(self, has_read: bool) -> None:
        """Take the branch's lock, and raise if the branch has moved since the last catch-up."""
        assert isinstance(self.source, str)
        if self.source in self._locks:
            return
        self._take(self.source, f"branch {self.source!r}")
        if not self._is_behind():
            return
        if not has_read:
            raise _Behind
        self._locks.release()
        raise _locked(
            f"branch {self.source!r} changed since this transaction read it: roll back and retry"
        )

    def _take(self, name: str, what: str) -> None:
        timeout = self.internal.value("PRAGMA busy_timeout") / 1000
        if not self._locks.take(name, timeout):
            raise _locked(f"another transaction kept {what} for over {timeout:g} s")

    def _draws_keys(self, plan: Plan) -> bool:
        return any(
            schema.autoincrement and ("main", schema.folded) in (plan.tables or ())
            for schema in self._mirror.state.snapshot.catalog.schemas
        )

    def _is_behind(self) -> bool:
        assert isinstance(self.source, str)
        return not self._context.store.pinned(self.source).snapshot.shares(self._base)

    def _reopen(self) -> None:
        """Begin the transaction again, if there is one, from the branch as it is now."""
        for sql in ["ROLLBACK", *self._opening] if self._opening else ():
            super()._run(sql, (), lambda _, sql=sql: self.internal.run(sql))  # type: ignore[misc]
