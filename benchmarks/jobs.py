"""What the shop's application does through a `sqlite3` connection, the same on either side.

A job is given the connection, the number of orders, and a function that commits the branch.
It runs in a timed process, so a module that only one job needs is imported by that job.
"""

from random import Random

TRANSACTIONS = COMMITS = 2000
TABLES = 200
BUSY_ORDER = 7


def take_orders(connection, orders, commit):
    """In each transaction, find a customer, add an order of theirs, and mark another as paid."""
    pick = Random(3).randrange
    find = "SELECT id FROM customers WHERE email = ?"
    add = "INSERT INTO orders (customer_id, placed, status, total) VALUES (?, ?, 'new', ?)"
    pay = "UPDATE orders SET status = 'paid' WHERE id = ?"
    for total in range(TRANSACTIONS):
        email = f"c{pick(orders // 5) + 1}@example.org"
        connection.execute("BEGIN")
        customer = connection.execute(find, (email,)).fetchone()[0]
        connection.execute(add, (customer, "2027-01-04", total))
        connection.execute(pay, (pick(orders) + 1,))
        connection.execute("COMMIT")
    commit()


def correct_totals(connection, orders, commit):
    """Commit after each change of one order. One change in a hundred is to the busy order."""
    pick = Random(4).randrange
    for number in range(COMMITS):
        key = pick(BUSY_ORDER, orders) + 1 if number % 100 else BUSY_ORDER
        connection.execute("UPDATE orders SET total = ? WHERE id = ?", (number, key))
        commit()


def record_events(connection, orders, commit):
    """Fill a new table, whose keys arrive in no order, with an event for every two orders."""
    import json
    from uuid import UUID

    def events():
        draw = Random(5).getrandbits
        for number in range(orders // 2):
            yield str(UUID(int=draw(128))), f"e{number % 9}", json.dumps({"n": number})

    connection.execute("CREATE TABLE events (id TEXT PRIMARY KEY, kind TEXT NOT NULL, body TEXT)")
    connection.execute("BEGIN")
    connection.executemany("INSERT INTO events VALUES (?, ?, ?)", events())
    connection.execute("COMMIT")
    commit()


def create_tables(connection, orders, commit):
    """Make a chain of tables, each with one row and an indexed reference to the table before."""
    names = [f"model_{number}" for number in range(TABLES)]
    for name, parent in zip(names, [names[0], *names]):
        connection.execute(
            f"CREATE TABLE {name} (id INTEGER PRIMARY KEY AUTOINCREMENT, label TEXT NOT NULL,"
            f" parent_id INTEGER REFERENCES {parent} (id))"
        )
        connection.execute(f"CREATE INDEX {name}_by_parent ON {name} (parent_id)")
        connection.execute(f"INSERT INTO {name} (label) VALUES (?)", (name,))
    commit()
