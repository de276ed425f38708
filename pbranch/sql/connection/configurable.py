"""The methods that change how a connection behaves, which its working copy must hear of."""

import sqlite3
from collections.abc import Callable
from typing import Any

from pbranch.sql.connection.runner import StatementRunner
from pbranch.sql.working_copy.internal_cursor import OWN_PREFIX

_BASE: Any = sqlite3.Connection
_ENABLE_FKEY = 1002  # SQLITE_DBCONFIG_*, which Python names from 3.12 on
_REFUSED = {1009: "RESET_DATABASE", 1011: "WRITABLE_SCHEMA"}


class Configurable(sqlite3.Connection):
    _runner: StatementRunner

    def create_function(self, name: str, *arguments: Any, **options: Any) -> None:
        super().create_function(name, *arguments, **options)
        self._runner.overrides.function(name)

    def create_collation(self, name: str, callback: Any, /) -> None:
        super().create_collation(name, callback)
        self._runner.overrides.collation(name)

    def set_authorizer(self, authorizer_callback: Callable[..., int] | None) -> None:
        """It has no say in loading and storing rows, where a column that it hid would be lost."""
        internal, ask = self._runner.internal, authorizer_callback

        def authorize(*request: Any) -> int:
            assert ask is not None
            ours = internal.busy or (request[-1] or "").startswith(OWN_PREFIX)
            return sqlite3.SQLITE_OK if ours else ask(*request)

        super().set_authorizer(None if ask is None else authorize)
        self._runner.forget_plans()

    if hasattr(_BASE, "enable_load_extension"):

        def enable_load_extension(self, enable: bool, /) -> None:
            super().enable_load_extension(enable)
            self._runner.overrides.unknown()

        def load_extension(self, *arguments: Any, **options: Any) -> None:
            self._runner.overrides.unknown()
            super().load_extension(*arguments, **options)

    if hasattr(_BASE, "setconfig"):

        def setconfig(self, op: int, enable: bool = True, /) -> None:
            if enable and op in _REFUSED:
                raise sqlite3.NotSupportedError(f"{_REFUSED[op]} cannot be used on a branch")
            if enable and op == _ENABLE_FKEY and self.in_transaction:
                self._runner.load_related()  # unlike the pragma, this works inside a transaction
            _BASE.setconfig(self, op, enable)
            self._runner.forget_plans()
