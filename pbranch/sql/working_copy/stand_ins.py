"""Stand-ins: what a mirror creates in place of a definition that it cannot have as declared.

Either the rows break the definition, or the definition was written for a newer SQLite. A stand-in
has the same name as the real object, so that the rest of the database works, and the user can
repair or drop the object.
"""

import re
import sqlite3
from collections.abc import Iterator

from pbranch.schema.definitions import Catalog, Schema, SchemaObject
from pbranch.schema.sqltext import fold, keywords, quote, split_table, tokens

_MARK = "/* stands in for a definition that cannot hold here */"
_RULES = r"(unique|not null)( on conflict \w+)?"
_COLLATIONS = r"collate \S+"


def complaint(item: Schema | SchemaObject, error: sqlite3.Error) -> str:
    """Return the message that tells the user that this SQLite cannot create a definition."""
    kind = "table" if isinstance(item, Schema) else item.kind
    return (
        f"SQLite {sqlite3.sqlite_version} cannot use the definition of {kind} {item.name!r}"
        f" ({error}): use a newer SQLite, or drop the {kind}. It is: {' '.join(item.sql.split())}"
    )


def stand_in(item: Schema | SchemaObject, catalog: Catalog, why: str = "") -> str:
    """Return the CREATE statement of a stand-in that any SQLite can create and any rows fit.

    It has the kind and name of `item`. The stand-in for a view, trigger or derived table fails when
    it is used, with `why` in the error.
    """
    name = f"{quote(item.name)} {_MARK}"
    if isinstance(item, Schema):
        parts = [f"{quote(column.name)} {column.affinity}" for column in item.columns]
        if item.key:
            key = ", ".join(quote(column.name) for column in item.key_columns)
            parts.append(f"PRIMARY KEY ({key}{' AUTOINCREMENT' * item.autoincrement})")
        return f"CREATE TABLE {name} ({', '.join(parts)})"
    if item.kind == "virtual table":
        return f"CREATE VIRTUAL TABLE {name} USING fts5vocab({quote(why)}, row)"
    if item.kind == "view":
        return f"CREATE VIEW {name} AS SELECT * FROM {quote(why)}"  # SQLite's error quotes it
    schema = next((schema for schema in catalog.schemas if schema.folded == item.table), None)
    if schema and item.kind == "index":
        column = quote(schema.stored_columns[0].name)
        return f"CREATE INDEX {name} ON {quote(schema.name)} ({column})"
    when, message = "BEFORE" if schema else "INSTEAD OF", why.replace("'", "''")
    body = f"BEGIN SELECT RAISE(ABORT, '{message}'); END"
    return f"CREATE TRIGGER {name} {when} INSERT ON {quote(item.table)} {body}"


def looser_tables(schema: Schema) -> Iterator[str]:
    """Yield three CREATE TABLE statements for a table, each looser than the one before.

    The first drops UNIQUE and NOT NULL, the second also collations, and the third also the
    expressions of generated columns. Any rows fit the third, if CHECKs are off while they load.
    """
    parts, options = split_table(schema.sql)
    count = len(schema.columns)
    columns = [_without(_RULES, part, nested=False) for part in parts[:count]]
    parts = columns + [part for part in parts[count:] if "unique" not in keywords(part)]
    exact = [_without(_COLLATIONS, part, nested=True) for part in parts]
    blank = [
        f"{quote(column.name)} ANY AS (NULL)" if column.generated else part
        for column, part in zip(schema.columns, exact)
    ]
    for kept in (parts, exact, blank + exact[count:]):
        yield f"CREATE TABLE {quote(schema.name)} {_MARK} ({', '.join(kept)}) {options}".rstrip()


def _without(phrase: str, part: str, nested: bool) -> str:
    """Blank out the keywords that match the pattern `phrase` in a column's definition.

    Matches inside parentheses are blanked only if `nested`.
    """
    found, depth = list(tokens(part)), 0
    said = [re.sub(r"\s", "_", fold(token[1])) for token in found]
    for at, token in enumerate(found):
        depth += (said[at] == "(") - (said[at] == ")")
        match = re.match(f"{phrase}(?= |$)", " ".join(said[at : at + 5]))
        if match and (nested or not depth):
            start, end = token.start(), found[at + match[0].count(" ")].end()
            part = part[:start] + " " * (end - start) + part[end:]
    return part
