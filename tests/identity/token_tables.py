"""The tables of the token model, and the SQL that writes their rows."""

from dataclasses import dataclass

from tests.identity import token_oracle as oracle
from tests.identity.token_oracle import EDITED_COLUMNS, Row


@dataclass(frozen=True)
class Table:
    """A table's key and parent. Every table also has the columns `token`, `a` and `b`."""

    key: tuple[str, ...] = ("id",)
    parent: str | None = None
    autoincrement: bool = False

    @property
    def numbered(self) -> bool:
        """Whether a row draws its own number, rather than take its key from its parent."""
        return "parent_id" not in self.key

    def create(self, name: str, spare_columns=()) -> str:
        columns = []
        if self.key == ("id",):
            columns.append("id INTEGER PRIMARY KEY" + " AUTOINCREMENT" * self.autoincrement)
        if self.parent:
            columns += [f"parent_id INTEGER REFERENCES {self.parent} (id)", "parent_token TEXT"]
        if "slot" in self.key:
            columns.append("slot INTEGER")
        columns += [f"{column} TEXT" for column in ("token", *EDITED_COLUMNS, *spare_columns)]
        if not self.numbered:
            columns.append(f"PRIMARY KEY ({', '.join(self.key)})")
        return f"CREATE TABLE {name} ({', '.join(columns)})"

    def key_of(self, cells: dict) -> object:
        values = tuple(cells[column] for column in self.key)
        return values[0] if len(values) == 1 else values

    def key_cells(self, key: object) -> dict:
        return dict(zip(self.key, key if isinstance(key, tuple) else (key,)))


TABLES = {
    "people": Table(),
    "pets": Table(parent="people"),
    "toys": Table(parent="pets", autoincrement=True),
    "visits": Table(key=("parent_id", "slot"), parent="people"),
    "passports": Table(key=("parent_id",), parent="people"),
    "notes": Table(key=(), parent="people"),
    "orders": Table(autoincrement=True),
    "items": Table(key=("parent_id", "slot"), parent="orders"),
    "payments": Table(parent="orders", autoincrement=True),
    "remarks": Table(key=(), parent="orders"),
    "events": Table(key=()),
}
# A seed has only a few tables, so that its steps meet on the same rows. Parents come first.
SCHEMAS = [
    ("people", "pets"),
    ("people", "visits"),
    ("people", "notes"),
    ("people", "passports"),
    ("people", "pets", "toys"),
    ("orders", "items"),
    ("orders", "payments"),
    ("orders", "remarks"),
    ("events",),
    ("people", "visits", "orders", "payments", "events"),
]
SPARE_COLUMNS = ("spare1", "spare2")


def literal(value: object) -> str:
    return "NULL" if value is None else repr(value)


def insert_sql(table: str, cells: dict, verb: str = "INSERT") -> str:
    cells = {column: value for column, value in cells.items() if value is not None}
    values = ", ".join(map(literal, cells.values()))
    return f"{verb} INTO {table} ({', '.join(cells)}) VALUES ({values})"


def transaction(statements: list[str]) -> list[str]:
    return ["BEGIN", *statements, "COMMIT"] if len(statements) > 1 else statements


def as_row(table: str, key: object, cells: dict) -> tuple[str, Row]:
    cells = TABLES[table].key_cells(key) | cells
    content = [cells.get(column) for column in oracle.CONTENT_COLUMNS]
    return cells["token"], Row(table, *content, key=key, parent_id=cells.get("parent_id"))
