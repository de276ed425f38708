"""People with pay and pets: the tables and statements of the short histories."""

from tests.helpers import sql

PEOPLE = "CREATE TABLE people (id INTEGER PRIMARY KEY, name TEXT, pay INTEGER);"
PETS = "CREATE TABLE pets (name TEXT PRIMARY KEY, owner INTEGER REFERENCES people);"
NOTES = "CREATE TABLE notes (text TEXT, seen INTEGER);"
PAY = "SELECT name, pay FROM people ORDER BY name"
OWNERS = "SELECT pets.name, people.name FROM pets LEFT JOIN people ON id = owner ORDER BY 1"
TEXTS = "SELECT * FROM notes ORDER BY text"


def add(name):
    return f"INSERT INTO people (name) VALUES ('{name}');"


def pay(name):
    return f"UPDATE people SET pay = 100 WHERE name = '{name}';"


def pet_of(name):
    return f"INSERT INTO pets SELECT 'Rex', id FROM people WHERE name = '{name}';"


def commit(db, script, branch="main"):
    sql(db[branch], script)
    return db[branch].commit(script).id


def push(db, script):
    commit(db, script)
    db.push()
