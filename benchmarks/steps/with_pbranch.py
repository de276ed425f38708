"""One step on the shop, as a script would take it: `with_pbranch.py FILE STEP ARGUMENT...`"""

import sys

import pbranch


def query(db, branch, sql):
    connection = db[branch].connect(isolation_level=None)
    rows = connection.execute(sql).fetchall()
    connection.close()
    return rows


def fill(db, count):
    from benchmarks import shop

    connection = db["main"].connect(isolation_level=None)
    shop.fill(connection, int(count))
    connection.close()
    db["main"].commit("Fill")


def put(db, branch, key, total):
    db[branch]["orders"].put(int(key), {"total": float(total)})


def commit(db, branch):
    db[branch].commit("Work")


def fork(db, branch):
    db.branch(branch)


def diff(db, a, b):
    rows = [(row.key, row.before, row.after) for row in db.diff(a, b).modified]
    return len(rows), round(sum(key + new["total"] - old["total"] for key, old, new in rows))


def merge(db, branch):
    db.merge(branch)


def commit_each_line(db, script):
    connection = db["main"].connect(isolation_level=None)
    with open(script) as lines:
        for number, line in enumerate(lines):
            connection.executescript(line)
            db["main"].commit(str(number))
    connection.close()


def blame(db, table):
    return [(found.key, found.commit.message) for found in db["main"].blame(table)]


path, step, *arguments = sys.argv[1:]
with pbranch.open(path, durability="full") as database:
    print(globals()[step](database, *arguments))
