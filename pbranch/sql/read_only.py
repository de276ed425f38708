"""Telling from its text whether a statement may write."""

from pbranch.schema.ddl import HEADER_PRAGMAS
from pbranch.schema.sqltext import keywords, names, verb


def only_reads(sql: str) -> bool:
    """Return True if a statement certainly changes nothing on the branch, and False if it may."""
    if verb(sql) == "with":
        return {"insert", "update", "delete", "into"}.isdisjoint(keywords(sql))
    if verb(sql) == "pragma":
        said = names(sql)
        return said.isdisjoint(HEADER_PRAGMAS) or said.isdisjoint("=(")
    return verb(sql) in ("select", "values", "explain", "attach", "detach", "")
