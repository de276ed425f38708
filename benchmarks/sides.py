"""One workload, run against pbranch, doltlite or stock SQLite, with each side's results checked."""

import gc
import os
import random
import sqlite3
import statistics

from benchmarks.measuring import COLUMNS, CREATE, MILLION, as_pairs, give_way, make_rows, timed

SCAN = "SELECT count(*), sum(n) FROM t WHERE name LIKE '%7%'"


class Pbranch:
    def __init__(self, path, durability="full"):
        import pbranch

        self.db = pbranch.open(path, durability=durability)
        self.close, self.branch = self.db.close, self.db.branch
        self.connection = None
        self.table = self.db["main"].get("t")

    def create(self, key_type, rows):
        self.table = self.db["main"].create_table("t", COLUMNS | {"id": key_type})
        return list(as_pairs(rows))

    def load(self, pairs):
        self.table.put_many(pairs)
        self.commit()

    def commit(self):
        self.db["main"].commit("Work")

    def put(self, key, n):
        self.table.put(key, {"n": n})

    def get(self, key):
        return self.table[key]["n"]

    def change(self, branch, keys, n):
        self.db[branch]["t"].put_many((key, {"n": n}) for key in keys)
        self.db[branch].commit("Work")

    def diff(self, branch):
        return [(row.key, row.before, row.after) for row in self.db.diff("main", branch).modified]

    def merge(self, branch):
        self.db.merge(branch)

    def query(self, sql):
        self.connection = self.connection or self.db["main"].connect()
        return self.connection.execute(sql).fetchall()


class Stock:
    def __init__(self, path):
        self.connection = sqlite3.connect(path, isolation_level=None)
        self.close = self.connection.close
        self.configure()

    def configure(self):
        self.connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")

    def query(self, sql, *parameters):
        return self.connection.execute(sql, parameters).fetchall()

    def create(self, key_type, rows):
        self.query(CREATE.format(key_type))
        return list(rows)

    def many(self, sql, rows):
        self.query("BEGIN")
        self.connection.executemany(sql, rows)
        self.query("COMMIT")
        self.commit()

    def load(self, rows):
        self.many("INSERT INTO t VALUES (?, ?, ?)", rows)

    def commit(self):
        pass

    def put(self, key, n):
        self.connection.execute("UPDATE t SET n = ? WHERE id = ?", (n, key))

    def get(self, key):
        return self.connection.execute("SELECT name, n FROM t WHERE id = ?", (key,)).fetchone()[1]


class Doltlite(Stock):
    def configure(self):
        self.query("SELECT dolt_version()")

    def commit(self):
        self.query("SELECT dolt_commit('-Am', 'Work')")

    def branch(self, name):
        self.query("SELECT dolt_branch(?)", name)

    def change(self, branch, keys, n):
        self.query("SELECT dolt_checkout(?)", branch)
        self.many("UPDATE t SET n = ? WHERE id = ?", [(n, key) for key in keys])
        self.query("SELECT dolt_checkout('main')")

    def diff(self, branch):
        columns = "to_id, from_name, from_n, to_name, to_n"
        return self.query(f"SELECT {columns} FROM dolt_diff_t('main', ?)", branch)

    def merge(self, branch):
        self.query("SELECT dolt_merge(?)", branch)


def _loaded(kind, path, key_type, key):
    side = kind(path)
    prepared = side.create(key_type, make_rows(MILLION, key))
    gc.collect()  # or the side would pay for the first collection of the input
    return timed(side.load, prepared)[0], side


def versioning(name, folder, key_type):
    """Median seconds for each operation, with every write synced."""
    kind = {"pbranch": Pbranch, "doltlite": Doltlite}[name]
    key = int if key_type == "INTEGER" else "key {}".format
    rng, times, side = random.Random(2), {}, None
    for round in range(3):
        if side:
            side.close()
        path = os.path.join(folder, f"{name}-{key_type}-{round}.db")
        seconds, side = _loaded(kind, path, key_type, key)
        give_way()
        times.setdefault("load", []).append(seconds)
    serial = iter(range(-1, -MILLION, -1))

    def diverge_and_merge(count):
        n, keys = next(serial), [key(k) for k in rng.sample(range(MILLION), 2 * count)]
        branch = f"b{-n}"
        times.setdefault("branch", []).append(timed(side.branch, branch)[0])
        for step, target, changed in (
            ("diff", branch, keys[:count]),
            ("merge", "main", keys[count:]),
        ):
            side.change(target, changed, n)
            seconds, result = timed(getattr(side, step), branch)
            times.setdefault(f"{step} {count}", []).append(seconds)
            assert step == "merge" or sorted(row[0] for row in result) == sorted(changed)
        assert all(side.get(k) == n for k in keys)

    for round in range(301):
        if round % 30 == 0:
            give_way()
        n, k = next(serial), key(rng.randrange(MILLION))
        times.setdefault("put", []).append(timed(side.put, k, n)[0])
        assert side.get(k) == n
    side.commit()
    for count, rounds in ((1, 51), (10_000, 7)):
        for round in range(rounds):
            if count > 1 or round % 10 == 0:
                give_way()
            diverge_and_merge(count)
    answer = side.query(SCAN)
    for _ in range(9):
        give_way()
        times.setdefault("scan", []).append(timed(side.query, SCAN)[0])
    side.close()
    return {work: statistics.median(found) for work, found in times.items()} | {"answer": answer}


def point_operations(folder):
    """Seconds for each get and put, for us and for stock SQLite, taking turns."""
    paths = [os.path.join(folder, name) for name in ("ours.db", "stock.db")]
    kinds = [lambda path: Pbranch(path, "normal"), Stock]
    for kind, path in zip(kinds, paths):
        _loaded(kind, path, "INTEGER", int)[1].close()
    sizes = list(map(os.path.getsize, paths))
    ours, stock = (kind(path) for kind, path in zip(kinds, paths))
    rng = random.Random(3)
    snapshot, execute = ours.db.at("main")["t"], stock.connection.execute
    for _ in range(2):  # warm, as the page cache is for SQLite: one scan keeps nothing
        assert sum(1 for _ in snapshot) == MILLION
    query = "SELECT name, n FROM t WHERE id = ?"
    readers = {
        "branch": lambda keys, table=ours.table: all(table[k] for k in keys),
        "snapshot": lambda keys, table=snapshot: all(table[k] for k in keys),
        "stock": lambda keys: all(execute(query, (k,)).fetchone() for k in keys),
    }
    gets = {name: [] for name in readers}
    for _ in range(9):
        for name, read in readers.items():
            seconds, found = timed(read, rng.sample(range(MILLION), 20_000))
            assert found
            gets[name].append(seconds)
    del snapshot, readers, read
    puts = [[], []]
    for round in range(30):
        keys = rng.sample(range(MILLION), 10_000)
        for side, found in zip((ours, stock), puts):
            found += [timed(side.put, k, round)[0] for k in keys]
    assert all(ours.get(k) == stock.get(k) for k in range(0, MILLION, 97))
    closing = [timed(side.close)[0] for side in (ours, stock)]
    return {
        "size": sizes,
        "get": {name: statistics.median(found) / 20_000 for name, found in gets.items()},
        "put": [(sum(found) + last) / len(found) for found, last in zip(puts, closing)],
        "slowest put": list(map(max, puts)),
    }
