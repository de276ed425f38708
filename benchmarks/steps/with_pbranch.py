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
    db["main"].commit("Work")


def put(db, branch, key, total):
    db[branch]["orders"].put(int(key), {"total": float(total)})


def commit(db, branch):
    db[branch].commit("Work")


def fork(db, branch):
    db.branch(branch)


def edit(db, branch, script):
    connection = db[branch].connect(isolation_level=None)
    connection.executescript(script)
    commit(db, branch)
    connection.close()


def fork_and_edit(db, branch, script):
    fork(db, branch)
    edit(db, branch, script)


def job(db, name, orders):
    from benchmarks import jobs

    connection = db["main"].connect(isolation_level=None)
    getattr(jobs, name)(connection, int(orders), lambda: commit(db, "main"))
    connection.close()


def diff(db, a, b):
    rows = db.diff(a, b).modified
    sums = [row.key + row.after["total"] - row.before["total"] for row in rows]
    return len(sums), round(sum(sums))


def merge(db, branch):
    db.merge(branch)


def commit_each_line(db, script):
    connection = db["main"].connect(isolation_level=None)
    with open(script) as lines:
        for number, line in enumerate(lines):
            connection.executescript(line)
            db["main"].commit(str(number))
    connection.close()


def log(db):
    return sum(found.message == "Work" for found in db["main"].log())


def history(db, key):
    return sorted({found.after["total"] for found in db["main"].history("orders", int(key))})


def blame(db, table):
    return [(found.key, found.commit.message) for found in db["main"].blame(table)]


path, step, *arguments = sys.argv[1:]
with pbranch.open(path, durability="full") as database:
    print(globals()[step](database, *arguments))
