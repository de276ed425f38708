"""The steps of the token model that write rows or definitions to a branch or the checkout."""

import csv
import io
from dataclasses import replace

from tests.identity.token_oracle import EDITED_COLUMNS, Row, State, require
from tests.identity.token_tables import (
    SPARE_COLUMNS,
    TABLES,
    insert_sql,
    transaction,
)
from tests.identity.token_world import Place, Skip, World


def new_row(world: World, rows: State, table: str) -> tuple[str, dict]:
    """Make a token, and the cells of its row but for a number. Its parent is among `rows`."""
    definition, cells = TABLES[table], {}
    if definition.parent:
        parents = [token for token in world.inserted if token in rows]
        parents = [token for token in parents if rows[token].table == definition.parent]
        # A key made of the parent's names its row. So a parent never has one slot twice,
        # though its slots are those of other parents, which may have the same id.
        if definition.key == ("parent_id",):
            parents = [token for token in parents if not world.slots[table, token]]
        parent = world.pick(parents)
        world.slots[table, parent] += 1
        cells = {"parent_id": rows[parent].key, "parent_token": parent}
        if "slot" in definition.key:
            cells["slot"] = world.slots[table, parent]
    world.serial += 1
    token = f"t{world.serial}"
    world.inserted[token] = Row(table, parent_token=cells.get("parent_token"))
    return token, {"token": token} | cells


def new_row_with_key(world: World, place: Place, table: str) -> tuple[str, object, dict]:
    """Make a row for a put or an import, under a key that was not live since the last commit.

    To name a key that was live would be to say that this is the same row.
    """
    committed = world.read_commit(place.clone, place.head)
    taken = world.keys_since[place.head] | {(row.table, row.key) for row in committed.values()}
    token, cells = new_row(world, place.rows, table)
    if TABLES[table].numbered:
        key = 1 + max((place.rows[other].key for other in place.tokens(table)), default=0)
        while (table, key) in taken:
            key += 1
    else:
        key = TABLES[table].key_of(cells)
        if (table, key) in taken:
            raise Skip
    return token, key, {name: cells[name] for name in cells if name not in TABLES[table].key}


def new_edit(world: World, place: Place, token: str) -> dict[str, str]:
    world.serial += 1
    column = world.random.choice(EDITED_COLUMNS)
    return {column: f"{getattr(place.rows[token], column) or token}.e{world.serial}"}


def with_descendants(place: Place, token: str) -> list[str]:
    """The rows to delete with a row, children first."""
    children = [child for child in place.tokens() if place.rows[child].parent_token == token]
    return [*(row for child in children for row in with_descendants(place, child)), token]


def deleting(place: Place, tokens: list[str]) -> tuple[list[str], State]:
    """The statements that delete rows, and the rows that would remain."""
    statements = [
        f"DELETE FROM {place.rows[token].table} WHERE token = {token!r}" for token in tokens
    ]
    return statements, {token: row for token, row in place.rows.items() if token not in tokens}


def wrote(world: World, place: Place, expected: State) -> None:
    """Check the outcome of a write, and note the rows that the program changed."""
    if not place.branch:
        world.traceable -= {
            token for token, row in place.rows.items() if row != expected.get(token)
        }
    world.expect(place, expected)


# The steps


def insert(world: World, place: Place, table: str | None = None) -> None:
    table = table or world.random.choice(world.tables)
    token, cells = new_row(world, place.rows, table)
    world.sql(place, [insert_sql(table, cells)])
    expect_inserted(world, place, place.rows, token)


def expect_inserted(world: World, place: Place, others: State, token: str) -> None:
    wrote(world, place, others | {token: world.inserted[token]})
    world.remark(f"key {place.rows[token].key}")
    if place.branch:
        world.traceable.add(token)


def put(world: World, place: Place) -> None:
    if not place.branch:
        raise Skip
    table = world.random.choice(world.tables)
    token, key, cells = new_row_with_key(world, place, table)
    world.library_put(place, table, key, cells)
    wrote(world, place, place.rows | {token: replace(world.inserted[token], key=key)})


def edit(world: World, place: Place) -> None:
    token = world.pick(place.tokens())
    row, edit = place.rows[token], new_edit(world, place, token)
    if place.branch and world.chance(0.3):
        world.library_put(place, row.table, row.key, edit)
    elif TABLES[row.table].key and world.chance(0.15):
        [cells] = place.select(f"SELECT * FROM {row.table} WHERE token = {token!r}")
        world.sql(place, [insert_sql(row.table, cells | edit, "REPLACE")])
    else:
        [(column, value)] = edit.items()
        world.sql(place, [f"UPDATE {row.table} SET {column} = {value!r} WHERE token = {token!r}"])
    wrote(world, place, place.rows | {token: replace(row, **edit)})


def delete(world: World, place: Place) -> None:
    tokens = with_descendants(place, world.pick(place.tokens()))
    statements, remaining = deleting(place, tokens)
    if place.branch and world.chance(0.3):
        for row in map(place.rows.get, tokens):
            world.script.append(f"del {place.name}[{row.table!r}][{row.key!r}]")
            del place.handle[row.table][row.key]
    else:
        world.sql(place, transaction(statements))
    wrote(world, place, remaining)


def reuse_id(world: World, place: Place) -> None:
    """Delete the row with the highest number and insert another, which may draw that number."""
    table = world.random.choice([table for table in world.tables if TABLES[table].numbered])
    if not place.tokens(table):
        raise Skip
    newest = max(place.tokens(table), key=lambda token: place.rows[token].key)
    deletes, remaining = deleting(place, with_descendants(place, newest))
    token, cells = new_row(world, remaining, table)
    if world.chance(0.5):
        world.sql(place, transaction([*deletes, insert_sql(table, cells)]))
    else:
        world.sql(place, [*transaction(deletes), insert_sql(table, cells)])
    expect_inserted(world, place, remaining, token)


def refill(world: World, place: Place) -> None:
    """Empty a table and insert the same rows in any order, under any keys that they had."""
    table = world.random.choice(world.tables)
    rows = place.select(f"SELECT * FROM {table} ORDER BY token")
    world.random.shuffle(rows)
    inserts = [insert_sql(table, cells) for cells in rows]
    world.sql(place, transaction([f"DELETE FROM {table}", *inserts]))
    wrote(world, place, place.rows)


def columns_of(place: Place, table: str) -> list[str]:
    cursor = place.connect().execute(f"SELECT * FROM {table} LIMIT 0")
    return [description[0] for description in cursor.description]


def alter(world: World, place: Place) -> None:
    """Add or drop an index, or a column that holds no values."""
    table, column = world.random.choice(world.tables), world.random.choice(SPARE_COLUMNS)
    index = f"{table}_by_a"
    if world.chance(0.5):
        exists = place.select(f"SELECT name FROM sqlite_master WHERE name = {index!r}")
        statement = f"DROP INDEX {index}" if exists else f"CREATE INDEX {index} ON {table} (a)"
    elif column in columns_of(place, table):
        statement = f"ALTER TABLE {table} DROP COLUMN {column}"
    else:
        statement = f"ALTER TABLE {table} ADD COLUMN {column} TEXT"
    world.sql(place, [statement])
    wrote(world, place, place.rows)


def rebuild(world: World, place: Place) -> None:
    """Copy a table into a new one that takes its name, as a migration does."""
    table = world.random.choice(world.tables)
    columns = columns_of(place, table)
    spares = [column for column in columns if column in SPARE_COLUMNS]
    if not spares and world.chance(0.3):
        spares = SPARE_COLUMNS[:1]
    listed = ", ".join(columns)
    statements = [
        TABLES[table].create(f"new_{table}", spares),
        f"INSERT INTO new_{table} ({listed}) SELECT {listed} FROM {table}",
        f"DROP TABLE {table}",
        f"ALTER TABLE new_{table} RENAME TO {table}",
    ]
    world.sql(place, transaction(statements) if world.chance(0.5) else statements)
    wrote(world, place, place.rows)


def vacuum(world: World, place: Place) -> None:
    world.sql(place, ["VACUUM"])
    wrote(world, place, place.rows)


def import_csv(world: World, place: Place) -> None:
    """Export a table, edit a cell or add a row or both, and import the file."""
    table = world.random.choice(world.tables)
    if not (place.branch and place.tokens(table)):
        raise Skip
    exported = io.StringIO(newline="")
    place.handle.export(exported, table=table, format="csv")
    reader = csv.DictReader(io.StringIO(exported.getvalue()))
    lines = {line["token"]: line for line in reader}
    require(sorted(lines) == sorted(place.tokens(table)), f"wrong export: {sorted(lines)}")
    expected = dict(place.rows)
    # An import knows a keyless row only by its content, so it cannot edit one.
    if TABLES[table].key and world.chance(0.7):
        token = world.pick(place.tokens(table))
        edit = new_edit(world, place, token)
        lines[token] |= edit
        expected[token] = replace(expected[token], **edit)
    if world.chance(0.6):
        token, key, cells = new_row_with_key(world, place, table)
        lines[token] = TABLES[table].key_cells(key) | cells
        expected[token] = replace(world.inserted[token], key=key)
    edited = io.StringIO()
    writer = csv.DictWriter(edited, reader.fieldnames, lineterminator="\n")
    writer.writeheader()
    writer.writerows([lines[token] for token in world.random.sample(sorted(lines), len(lines))])
    path = world.folder / f"{table}.csv"
    path.write_text(edited.getvalue())
    world.script.append(f"Path({path.name!r}).write_text({edited.getvalue()!r})")
    world.call(place, "import_file", str(path), replace=world.chance(0.5))
    wrote(world, place, expected)


# How often each step is drawn.
WEIGHTS = {
    insert: 18, put: 5, edit: 15, delete: 5, reuse_id: 6, refill: 3,
    alter: 3, rebuild: 3, vacuum: 2, import_csv: 3,
}  # fmt: skip
