"""A schema change in words and lines, for the terminal and the page alike."""

from collections.abc import Callable, Iterator

from pbranch.history.diff import SchemaChange
from pbranch.schema.sqltext import fold, split_table, words


def verb(change: SchemaChange) -> str:
    return "created" if change.before is None else "dropped" if change.after is None else "altered"


def differing_lines(change: SchemaChange, show: Callable[[str], str]) -> Iterator[str]:
    """What differs, after +, - or ~. A table's lines are its name, columns and rules."""
    renamed = {fold(old): fold(new) for old, new in change.renamed}
    yield from (f"~ {show(old)} renamed to {show(new)}" for old, new in change.renamed)

    def lines(sql: str | None) -> list[str]:
        if sql and change.kind == "table":
            parts, options = split_table(sql)
            return [sql[: sql.find("(")].strip().replace('"', ""), *parts, *filter(None, [options])]
        return [line.strip() for line in (sql or "").splitlines()]

    before = {tuple(renamed.get(w, w) for w in words(line)): line for line in lines(change.before)}
    after = {words(line): line for line in lines(change.after)}
    yield from (f"- {line}" for id, line in before.items() if id not in after)
    yield from (f"+ {line}" for id, line in after.items() if id not in before)
