"""A shop's database, with the constraints and indexes that an application's tables have."""

import random

DEFINITIONS = """
CREATE TABLE customers (
    id INTEGER PRIMARY KEY, email TEXT NOT NULL UNIQUE, name TEXT NOT NULL,
    country TEXT NOT NULL DEFAULT 'DE');
CREATE TABLE orders (
    id INTEGER PRIMARY KEY, customer_id INTEGER NOT NULL REFERENCES customers (id),
    placed TEXT NOT NULL, status TEXT NOT NULL CHECK (status IN ('new', 'paid', 'sent')),
    total REAL NOT NULL, note TEXT);
CREATE INDEX orders_by_customer ON orders (customer_id);
"""


def customers(count):
    draw = random.Random(1).getrandbits
    for number in range(1, count + 1):
        country = ("DE", "FR", "US", "JP")[draw(2)]
        yield number, f"c{number}@example.org", f"Customer {draw(32):x}", country


def orders(count):
    """Five for each customer, on average. One in ten has a note."""
    draw = random.Random(2).getrandbits
    days = [f"2026-{month:02}-{day:02}" for month in range(1, 13) for day in range(1, 29)]
    for number in range(1, count + 1):
        customer, day = draw(32) % (count // 5) + 1, days[draw(32) % len(days)]
        status, total = ("new", "paid", "sent")[draw(32) % 3], (100 + draw(32) % 99_900) / 100
        note = None if draw(32) % 10 else f"leave at door {draw(32) % 99 + 1}"
        yield number, customer, day, status, total, note


def fill(connection, count):
    connection.executescript(DEFINITIONS)
    connection.execute("BEGIN")
    connection.executemany("INSERT INTO customers VALUES (?, ?, ?, ?)", customers(count // 5))
    connection.executemany("INSERT INTO orders VALUES (?, ?, ?, ?, ?, ?)", orders(count))
    connection.execute("COMMIT")
