"""Tracking the ways in which a connection has changed SQLite's rules.

A pragma such as `ignore_check_constraints`, or the user's own version of a built-in function or
collation, can make a table accept rows that stock SQLite refuses. The commits of such a connection
are checked again, and its working copy is not kept. Both apply only if some definition mentions
what was changed.
"""

from functools import cache

from pbranch.schema import ddl
from pbranch.schema.definitions import Catalog
from pbranch.schema.sqltext import fold, names

# For each pragma or operator, a token that occurs in every definition that depends on it.
_PRAGMAS = {"case_sensitive_like": "like", "ignore_check_constraints": "check"}
_OPERATORS = {"->": ">", "->>": ">"}
_ANY = "create"  # a token of every definition


class Overrides:
    """The pragmas, functions and collations with which a connection has changed SQLite's rules.

    Nothing is taken back: rows written under a setting may be committed after it ends.
    """

    def __init__(self) -> None:
        self._tokens: set[str] = set()  # a definition with one of these tokens may be affected
        self._functions: set[str] = set()  # the user's own functions and collations
        self._verdict: tuple[Catalog | None, int, bool] = None, 0, False  # the cache of `reach`

    def pragma(self, sql: str) -> None:
        self._tokens.update(_PRAGMAS[name] for name in names(sql) & _PRAGMAS.keys())

    def function(self, name: str) -> None:
        self._functions.add(fold(name))
        if fold(name) in _stock_functions():  # a table or index can use only built-in functions
            self._tokens.add(_OPERATORS.get(name, fold(name)))

    def collation(self, name: str) -> None:
        self._functions.add(fold(name))
        if fold(name) in ("binary", "nocase", "rtrim"):
            self._tokens.add(_ANY if fold(name) == "binary" else fold(name))

    def unknown(self) -> None:
        """Record that any rule may have changed, as after loading an extension."""
        self._tokens.add(_ANY)

    def affect_constraints(self, catalog: Catalog) -> bool:
        """Return whether a table or index might accept a row here that stock SQLite refuses."""
        if not self._tokens:
            return False
        if self._verdict[0] is not catalog or self._verdict[1] != len(self._tokens):
            indexes = [item.sql for item in catalog.objects if item.kind == "index"]
            texts = [*indexes, *(schema.sql for schema in catalog.schemas)]
            found = any(names(sql) & self._tokens for sql in texts)
            self._verdict = catalog, len(self._tokens), found
        return self._verdict[2]

    def affect_copy(self, catalog: Catalog) -> bool:
        """Return whether this connection's working copy might differ from another connection's.

        That covers `reach`, and also a full-text index that was built from a view which uses the
        user's functions.
        """
        views = [item.sql for item in catalog.objects if catalog.derived and item.kind == "view"]
        changed = self._tokens | self._functions
        return self.affect_constraints(catalog) or any(names(sql) & changed for sql in views)


@cache
def _stock_functions() -> frozenset[str]:
    with ddl.scratch() as connection:
        return frozenset(row[0] for row in connection.execute("PRAGMA function_list"))
