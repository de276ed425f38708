"""Tokenizing SQL text, just enough to find its names, compare it and split it up.

Real parsing is left to SQLite: see `ddl.py`. Three functions give a text's tokens in different
forms. For `SELECT "Id", 'X'` they return:

    keywords  ['select', '"id"', ',', "'x'"]    to look for a keyword
    words     ('select', 'id', ',', "'X'")      to compare two texts
    names     {'select', 'id', ',', 'x'}        to ask whether a name may be mentioned
"""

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
    """Return a name in ASCII lower case, which is how SQLite compares names.

    Letters outside ASCII keep their case.
    """
    return name.lower() if name.isascii() else name.translate(_ASCII_LOWER)


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def tokens(sql: str) -> Iterator[re.Match[str]]:
    """Yield a match for each token, skipping spaces and comments. Group 1 is the token's text."""
    return (match for match in _token_pattern().finditer(sql) if match[1])


def unquote(token: str) -> str:
    if token[0] not in _QUOTES or len(token) < 2:
        return token
    return token[1:-1] if token[0] == "[" else token[1:-1].replace(token[0] * 2, token[0])


def keywords(sql: str) -> list[str]:
    """Return the folded tokens with their quotes on, so no quoted name passes for a keyword."""
    return [fold(match[1]) for match in tokens(sql)]


def words(sql: str) -> tuple[str, ...]:
    """Return the tokens in a form that ignores layout, case and the quoting of names.

    String literals stay exactly as they are.
    """
    found = (match[1] for match in tokens(sql))
    return tuple(token if token[0] == "'" else fold(unquote(token)) for token in found)


def names(sql: str) -> set[str]:
    """Return every token that SQLite might take as a name, folded and without quotes.

    Keywords and punctuation are in the set too.
    """
    return {fold(unquote(match[1])) for match in tokens(sql)}


def last_name(sql: str) -> str:
    """Return a statement's last token, folded and without quotes, such as a savepoint's name."""
    return fold(unquote([match[1] for match in tokens(sql) if match[1] != ";"][-1]))


def verb(sql: str) -> str:
    """Return a statement's first keyword, folded, or "" if the text holds no statement."""
    return next((fold(match[1]) for match in tokens(sql) if match[1] != ";"), "")


def statements(script: str) -> Iterator[str]:
    """Split a script into its statements, and skip the empty ones."""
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
    """Rewrite a stored CREATE statement so that it creates its object in the named database.

    Raises InputError for any other statement, so that a file cannot make us run arbitrary SQL.
    """
    head = re.match(
        r"CREATE ((VIRTUAL )?TABLE|VIEW|TRIGGER|(UNIQUE )?INDEX)\s*", sql, re.IGNORECASE
    )
    if head is None:
        raise InputError(f"not a definition: {brief(sql)}")
    return f"{head[0]} {quote(database)}.{sql[head.end() :]}"


def table_pieces(sql: str) -> list[str]:
    """Cut a CREATE TABLE statement at its outer parentheses, and at the commas between them.

    The pieces are the text before the parentheses, each column, each table constraint, and the text
    after the parentheses. They keep their spaces and comments.
    """
    pieces, depth, start = [], 0, 0
    for match in tokens(sql):
        depth -= match[1] == ")"
        if (depth, match[1]) in ((0, "("), (0, ")"), (1, ",")):
            pieces.append(sql[start : match.start()])
            start = match.end()
        depth += match[1] == "("
    return [*pieces, sql[start:]]


def split_table(sql: str) -> tuple[list[str], str]:
    """Split a CREATE TABLE statement into a list of its parts and its options, without comments.

    The parts are the column definitions, then the table constraints. For `CREATE TABLE t (a INT,
    UNIQUE (a)) STRICT` the result is `(["a INT", "UNIQUE (a)"], "STRICT")`.
    """
    parts = list(map(_without_comments, table_pieces(sql)))
    return parts[1:-1], parts[-1]


def _without_comments(sql: str) -> str:
    """Replace each run of spaces and comments between two tokens with a single space."""
    text, end = "", 0
    for match in tokens(sql):
        text += " " * (bool(text) and match.start() > end) + match[1]
        end = match.end()
    return text


def join_table(name: str, parts: list[str], options: str = "") -> str:
    """Build a CREATE TABLE statement from the parts and options that `split_table` gives."""
    return f"CREATE TABLE {quote(name)} ({', '.join(parts)}) {options}".rstrip()
