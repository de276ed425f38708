"""Just enough reading of SQL text to name, compare and split it. SQLite does the parsing."""

import re
from collections.abc import Iterator
from functools import cache

from pbranch.errors import InputError, brief

TRANSACTION_VERBS = ("begin", "commit", "end", "rollback", "savepoint", "release")
_ASCII_LOWER = {code: code + 32 for code in range(ord("A"), ord("Z") + 1)}
_QUOTES = "\"'`["


@cache
def _token_pattern() -> re.Pattern[str]:
    return re.compile(
        r"""\s+ | --[^\n]* | /\*.*?(?:\*/|\Z)
        | ( (?:'[^']*')+ | (?:"[^"]*")+ | (?:`[^`]*`)+ | \[[^\]]*\]
          | (?:[\w$]|[^\0-\x7f])+ | . )""",
        re.VERBOSE | re.DOTALL | re.ASCII,
    )


def fold(name: str) -> str:
    """SQLite matches names without regard to ASCII case, and only that."""
    return name.lower() if name.isascii() else name.translate(_ASCII_LOWER)


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def tokens(sql: str) -> Iterator[re.Match[str]]:
    """Everything but spaces and comments."""
    return (match for match in _token_pattern().finditer(sql) if match[1])


def unquote(token: str) -> str:
    if token[0] not in _QUOTES or len(token) < 2:
        return token
    return token[1:-1] if token[0] == "[" else token[1:-1].replace(token[0] * 2, token[0])


def keywords(sql: str) -> list[str]:
    """The folded tokens with their quotes on, so that no quoted name passes for a keyword."""
    return [fold(match[1]) for match in tokens(sql)]


def words(sql: str) -> tuple[str, ...]:
    """The tokens in a form that is equal for texts that differ in layout, case or quoting."""
    found = (match[1] for match in tokens(sql))
    return tuple(token if token[0] == "'" else fold(unquote(token)) for token in found)


def names(sql: str) -> set[str]:
    """Every token that SQLite might take as a name, folded."""
    return {fold(unquote(match[1])) for match in tokens(sql)}


def last_name(sql: str) -> str:
    return fold(unquote([match[1] for match in tokens(sql) if match[1] != ";"][-1]))


def verb(sql: str) -> str:
    """The first keyword of a statement, or nothing if there is no statement."""
    return next((fold(match[1]) for match in tokens(sql) if match[1] != ";"), "")


def statements(script: str) -> Iterator[str]:
    from sqlite3 import complete_statement

    start = 0
    for match in tokens(script):
        if match[1] == ";" and complete_statement(script[start : match.end()]):
            if verb(script[start : match.end()]):
                yield script[start : match.end()]
            start = match.end()
    if verb(script[start:]):
        yield script[start:]


def is_virtual(sql: str) -> bool:
    return sql[:14].upper() == "CREATE VIRTUAL"


def create_in(database: str, sql: str) -> str:
    """Aim a stored CREATE statement at one database. A file cannot make us run anything else."""
    head = re.match(
        r"CREATE ((VIRTUAL )?TABLE|VIEW|TRIGGER|(UNIQUE )?INDEX)\s*", sql, re.IGNORECASE
    )
    if head is None:
        raise InputError(f"not a definition: {brief(sql)}")
    return f"{head[0]} {quote(database)}.{sql[head.end() :]}"


def table_pieces(sql: str) -> list[str]:
    """Cut CREATE TABLE at its outer brackets, and at the commas between them."""
    pieces, depth, start = [], 0, 0
    for match in tokens(sql):
        depth -= match[1] == ")"
        if (depth, match[1]) in ((0, "("), (0, ")"), (1, ",")):
            pieces.append(sql[start : match.start()])
            start = match.end()
        depth += match[1] == "("
    return [*pieces, sql[start:]]


def split_table(sql: str) -> tuple[list[str], str]:
    """Split CREATE TABLE into its columns then constraints, and its options. Comments go."""
    parts = list(map(_without_comments, table_pieces(sql)))
    return parts[1:-1], parts[-1]


def _without_comments(sql: str) -> str:
    """The tokens of a text, with one space wherever anything stood between two."""
    text, end = "", 0
    for match in tokens(sql):
        text += " " * (bool(text) and match.start() > end) + match[1]
        end = match.end()
    return text


def join_table(name: str, parts: list[str], options: str = "") -> str:
    return f"CREATE TABLE {quote(name)} ({', '.join(parts)}) {options}".rstrip()
