"""The ways in which a connection can be made to judge rows otherwise than stock SQLite does."""

from functools import cache

from pbranch.schema import ddl
from pbranch.schema.definitions import Catalog
from pbranch.schema.sqltext import fold, names

# By setting or function, a token of every definition that depends on it.
_PRAGMAS = {"case_sensitive_like": "like", "ignore_check_constraints": "check"}
_OPERATORS = {"->": ">", "->>": ">"}
_ANY = "create"


class Overrides:
    """The pragmas, functions and collations with which a connection has changed SQLite's rules.

    Nothing is taken back: rows written under a setting may be committed after it ends.
    """

    def __init__(self) -> None:
        self._tokens: set[str] = set()
        self._functions: set[str] = set()  # the user's own functions and collations
        self._verdict: tuple[Catalog | None, int, bool] = None, 0, False

    def pragma(self, sql: str) -> None:
        self._tokens.update(_PRAGMAS[name] for name in names(sql) & _PRAGMAS.keys())

    def function(self, name: str) -> None:
        self._functions.add(fold(name))
        if fold(name) in _stock_functions():  # a definition can use no other
            self._tokens.add(_OPERATORS.get(name, fold(name)))

    def collation(self, name: str) -> None:
        self._functions.add(fold(name))
        if fold(name) in ("binary", "nocase", "rtrim"):
            self._tokens.add(_ANY if fold(name) == "binary" else fold(name))

    def unknown(self) -> None:
        self._tokens.add(_ANY)

    def reach(self, catalog: Catalog) -> bool:
        """Might one of these tables or indexes accept a row here that it refuses elsewhere?"""
        if not self._tokens:
            return False
        if self._verdict[0] is not catalog or self._verdict[1] != len(self._tokens):
            indexes = [item.sql for item in catalog.objects if item.kind == "index"]
            texts = [*indexes, *(schema.sql for schema in catalog.schemas)]
            found = any(names(sql) & self._tokens for sql in texts)
            self._verdict = catalog, len(self._tokens), found
        return self._verdict[2]

    def reach_copy(self, catalog: Catalog) -> bool:
        """Might a working copy hold something here that it would not hold elsewhere?

        Beside the tables and indexes, a full-text index may have been built from a view.
        """
        views = [item.sql for item in catalog.objects if catalog.derived and item.kind == "view"]
        changed = self._tokens | self._functions
        return self.reach(catalog) or any(names(sql) & changed for sql in views)


@cache
def _stock_functions() -> frozenset[str]:
    with ddl.scratch() as connection:
        return frozenset(row[0] for row in connection.execute("PRAGMA function_list"))
