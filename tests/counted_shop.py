"""The database of the cost model, with its small steps and its large changes."""

import random
from contextlib import closing, contextmanager, nullcontext
from itertools import count

import pbranch
from tests.helpers import sql

SMALL, LARGE = 1000, 16_000  # the two sizes, in orders
ORDERS = """(
    id {key} NOT NULL PRIMARY KEY, customer INTEGER REFERENCES customers, code TEXT UNIQUE,
    amount INTEGER NOT NULL CHECK (amount >= 0), note TEXT)"""
SHOP = f"""
    CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
    CREATE TABLE orders {ORDERS};
    CREATE INDEX by_customer ON orders (customer);
    WITH RECURSIVE s (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s LIMIT {{size}} / 4)
    INSERT INTO customers SELECT i, 'customer ' || i FROM s;
    WITH RECURSIVE s (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s LIMIT {{size}})
    INSERT INTO orders SELECT i, (i + 3) / 4, 'code ' || i, i, 'note ' || i FROM s"""


class Shop:
    """A database with the branches main and side, a remote, a clone and a checkout of main.

    Nothing that it draws depends on the size. Each edit takes a row of its own, so none conflicts.
    """

    def __init__(self, folder, meter, size, key, seed=0):
        self.folder, self.meter, self.key_type = folder, meter, key
        self.rng, self.serial = random.Random(seed), count(1)
        self.unused = self.rng.sample(range(1, SMALL + 1), SMALL)
        self.costs = []  # the name and work of each counted step
        self.far = []  # the branches that are a large change away from main
        self.db = pbranch.open(folder / "shop.db")
        sql(self.db["main"], SHOP.format(size=size, key=key))
        self.db["main"].commit("Fill")
        self.db.remote("origin", f"{folder}/hub/")
        self.db.push()
        self.clone = pbranch.clone(f"{folder}/hub/", folder / "clone.db")
        self.db.checkout(folder / "plain.db")
        self.db.branch("side")
        with self.counted("the first sync"):
            self.db.sync(folder / "plain.db")
        self.load_working_copies()

    def close(self):
        self.db.close()
        self.clone.close()

    def load_working_copies(self):
        """The first load is paid once: by a connection, and by each handle's constraint checks."""
        for db in (self.db, self.clone):
            self.orders("main", db).put(self.old_key(), {"code": self.name("code")})
        sql(self.db["main"], f"SELECT * FROM customers, {self.orders('main').name} LIMIT 1")

    @contextmanager
    def counted(self, name, may_reopen=True):
        """Count a step, on warm handles or on ones that have read nothing."""
        if may_reopen and self.rng.random() < 0.4:
            self.reopen()
        with self.meter.measuring() as work:
            yield
        self.costs.append((name, work))

    def reopen(self):
        with self.meter.measuring() as work:
            self.close()
            self.db = pbranch.open(self.folder / "shop.db")
            self.clone = pbranch.open(self.folder / "clone.db")
        self.costs.append(("close and reopen", work))

    def name(self, prefix):
        return f"{prefix}_{next(self.serial)}"

    def key(self, number):
        return number if self.key_type == "INTEGER" else str(number)

    def old_key(self):
        return self.key(self.unused.pop())

    def new_key(self):
        return self.key(10**6 + next(self.serial))

    def orders(self, branch, db=None):
        """The table, whatever it is called by now."""
        tables = (self.db if db is None else db)[branch]
        return next(tables[name] for name in tables if name.startswith("orders"))

    def near_branch(self):
        return self.rng.choice(["main", "side"])

    def any_branch(self):
        return self.rng.choice(["main", "side", *self.far[-1:]])

    def execute(self, branch, script):
        sql(self.db[branch], script.format(orders=self.orders(branch).name))

    def edit(self, branch, in_clone=False):
        with self.counted("put"):
            key = self.old_key()
            self.orders(branch, self.clone if in_clone else self.db).put(key, {"amount": 0})
        return key

    def edit_and_commit(self, branch):
        self.edit(branch)
        with self.counted("commit"):
            return self.db[branch].commit("Edit").id

    def merge(self, name, source, target, **options):
        with self.counted(name):
            result = self.db.merge(source, target, **options)
            assert result.diff is not None
        return result

    def share(self, what=""):
        with self.counted(f"sync{what}"):
            self.db.sync(self.folder / "plain.db")
        with self.counted(f"push{what}"):
            self.db.push()
        with self.counted(f"pull{what}"):
            self.clone.pull()

    def send(self, is_counted):
        """Push and fetch main's new commits, so that no later step finds many waiting."""
        for name, step in (("push", self.db.push), ("fetch", self.clone.fetch)):
            with self.counted(name, may_reopen=False) if is_counted else nullcontext():
                step()

    # The small steps.

    def small_get(self):
        with self.counted("get"):
            orders = self.orders(self.near_branch())
            assert self.old_key() in orders and len(orders)

    def small_put(self):
        self.edit(self.any_branch())

    def small_put_of_a_unique_cell(self):
        with self.counted("put of a unique cell"):
            self.orders(self.any_branch()).put(self.old_key(), {"code": self.name("code")})

    def small_put_of_a_foreign_key(self):
        with self.counted("put of a foreign key"):
            self.orders(self.any_branch()).put(self.old_key(), {"customer": 1})

    def small_put_of_a_new_row(self):
        with self.counted("put of a new row"):
            row = {"customer": 2, "code": self.name("code"), "amount": 1}
            self.orders(self.any_branch()).put(self.new_key(), row)

    def small_put_of_a_parent(self):
        with self.counted("put of a parent"):
            self.db[self.any_branch()]["customers"].put(10**6 + next(self.serial), {"name": "New"})

    def small_delete(self):
        with self.counted("delete"):
            del self.orders(self.any_branch())[self.old_key()]

    def small_transaction(self):
        with self.counted("transaction"), self.db.transaction("two edits"):
            for branch in ("main", "side"):
                self.orders(branch).put(self.old_key(), {"amount": 1})

    def small_sql(self):
        scripts = {
            "SELECT": "SELECT * FROM {orders} JOIN customers c ON c.id = customer WHERE c.id = 3",
            "UPDATE": f"UPDATE {{orders}} SET code = '{self.name('code')}' WHERE id = {self.old_key()!r}",
            "UPDATE of a key": f"UPDATE {{orders}} SET id = {self.new_key()!r} WHERE id = {self.old_key()!r}",
            "INSERT": f"INSERT INTO {{orders}} (id, amount) VALUES ({self.new_key()!r}, 1)",
            "REPLACE": f"REPLACE INTO {{orders}} (id, amount) VALUES ({self.old_key()!r}, 1)",
            "DELETE": f"PRAGMA foreign_keys = ON; DELETE FROM {{orders}} WHERE id = {self.old_key()!r}",
            "ROLLBACK": f"BEGIN; DELETE FROM {{orders}} WHERE id = {self.old_key()!r}; ROLLBACK",
        }
        for name, script in self.rng.sample(list(scripts.items()), 4):
            with self.counted(name):
                self.execute(self.any_branch(), script)

    def small_sql_while_the_branch_moves(self):
        branch = self.near_branch()
        with self.counted("COMMIT on a branch that moved"), closing(self.db[branch].connect()) as c:
            orders = self.orders(branch)
            c.execute(f"UPDATE {orders.name} SET amount = 2 WHERE id = ?", [self.old_key()])
            orders.put(self.old_key(), {"amount": 2})
            c.commit()

    def small_branch_and_tag(self):
        name = self.name("branch")
        with self.counted("branch and tag"):
            self.db.branch(name, self.any_branch())
            self.db.tag(self.name("tag"), name)
            self.db.delete_branch(self.db.rename_branch(name, self.name("branch")).name)

    def small_status(self):
        branch = self.any_branch()
        self.edit(branch)
        with self.counted("status"):
            assert self.db[branch].status()

    def small_diff(self):
        self.edit_and_commit("side")
        with self.counted("diff"):
            assert self.db.diff("main", "side") and self.db.diff("main...side")
        with self.counted("show"):
            assert self.db.show("side").diff

    def small_log(self):
        branch = self.any_branch()
        with self.counted("log"):
            assert self.db[branch].log() and self.db.reflog()
        with self.counted("log of a table"):
            assert self.db[branch].log(table=self.orders(branch).name)

    def small_history(self):
        branch = self.any_branch()
        with self.counted("history"):
            assert self.db[branch].history(self.orders(branch).name, self.old_key())

    def small_merge(self):
        source, target = self.rng.sample(["main", "side"], 2)
        self.edit(source)
        self.edit(target)
        self.merge("merge as a dry run", source, target, dry_run=True)
        self.merge("merge", source, target)

    def small_merge_with_a_conflict(self):
        key = self.edit("side")
        self.orders("main").put(key, {"amount": 10**6})
        self.merge("merge with a conflict", "side", "main", resolve="theirs")

    def small_merge_with_renumbering(self):
        if self.key_type == "INTEGER":
            key = self.new_key()
            for branch in ("main", "side"):
                with self.counted("put of a new row"):
                    self.orders(branch).put(key, {"code": self.name("code"), "amount": 1})
            assert self.merge("merge with renumbering", "side", "main", renumber=True).renumbered
            self.merge("merge after renumbering", "main", "side")
            next(self.serial)  # the key that the row was given

    def small_revert(self):
        branch = self.any_branch()
        self.db[branch].commit("Before")
        commit = self.edit_and_commit(branch)
        with self.counted("revert"):
            assert self.db[branch].revert(commit).diff

    def small_cherry_pick(self):
        source, target = self.rng.sample(["main", "side", *self.far[-1:]], 2)
        self.db[source].commit("Before")
        commit = self.edit_and_commit(source)
        with self.counted("cherry-pick"):
            assert self.db[target].cherry_pick(commit).diff

    def small_restore(self):
        branch = self.any_branch()
        self.db[branch].commit("Before")
        keys = [self.edit(branch), self.old_key()]
        del self.orders(branch)[keys[1]]
        with self.counted("restore of keys"):
            self.db[branch].restore(f"{branch}~0", self.orders(branch).name, keys)
        self.edit(branch)
        with self.counted("restore of a table"):
            self.db[branch].restore(f"{branch}~0", self.orders(branch).name)

    def small_reset(self):
        branch = self.any_branch()
        self.db[branch].commit("Before")
        self.edit_and_commit(branch)
        with self.counted("reset"):
            self.db[branch].reset(f"{branch}~1")

    def small_undo(self):
        self.edit_and_commit(self.any_branch())
        with self.counted("undo and redo"):
            self.db.undo()
            self.db.redo()

    def small_sharing(self):
        self.edit("main")
        self.share()

    def small_pull_that_merges(self):
        self.share()
        self.edit("main", in_clone=True)
        self.edit("main")
        with self.counted("push"):
            self.clone.push()
        with self.counted("fetch"):
            self.db.fetch()
        with self.counted("pull that merges"):
            assert self.db.pull().diff

    def small_added_column(self):
        branch, column = self.near_branch(), self.name("extra")
        default = self.rng.choice(["", "DEFAULT 'x'", "NOT NULL DEFAULT 0"])
        self.db[branch].commit("Before")
        with self.counted("ADD COLUMN"):
            self.execute(branch, f"ALTER TABLE {{orders}} ADD {column} {default}")
        with self.counted("status of an added column"):
            assert self.db[branch].status().schema
        with self.counted("commit of an added column"):
            self.db[branch].commit("Add a column")
        with self.counted("diff of an added column"):
            assert self.db.diff(f"{branch}~1", branch) and self.db.diff(branch, f"{branch}~1")
        other = "side" if branch == "main" else "main"
        self.edit(other)
        self.merge("merge of an added column", *self.rng.sample([branch, other], 2))
        if self.rng.random() < 0.5:
            with self.counted("undo of an added column"):
                self.db.undo()
        self.share(" of an added column")

    def small_renamed_column(self):
        old = list(self.orders("main").columns)[4]
        with self.counted("RENAME COLUMN"):
            self.execute("main", f"ALTER TABLE {{orders}} RENAME {old} TO {self.name('note')}")
        self.pass_on("a renamed column")

    def small_renamed_table(self):
        with self.counted("RENAME TABLE"):
            self.execute("main", f"ALTER TABLE {{orders}} RENAME TO {self.name('orders')}")
        self.pass_on("a renamed table")

    def small_other_table(self):
        with self.counted("create_table"):
            self.db["main"].create_table(self.name("other"), {"id": "INTEGER"}).put(1)
        with self.counted("CREATE TABLE"):
            self.execute("main", f"CREATE TABLE {self.name('other')} (buyer REFERENCES customers)")
        self.pass_on("a new table")

    def pass_on(self, what):
        """Take a change of main's definitions everywhere."""
        with self.counted(f"status of {what}"):
            assert self.db["main"].status().schema
        self.edit("side")
        self.merge(f"merge of {what}", "main", "side")
        with self.counted(f"SELECT after the merge of {what}"):
            self.execute("side", "SELECT * FROM {orders} LIMIT 1")
        self.share(f" of {what}")

    # The large changes.

    def update_a_tenth(self, branch):
        self.execute(branch, "UPDATE {orders} SET amount = amount + 1 WHERE id % 10 = 0")

    def rebuild(self, branch):
        """Copy the table as Django does, to give it a stricter rule."""
        name = self.orders(branch).name
        ((text,),) = sql(self.db[branch], f"SELECT sql FROM sqlite_master WHERE name = '{name}'")
        columns = text[text.index("(") :].replace(
            ">= 0", f">= 0 AND amount <> -{next(self.serial)}"
        )
        self.execute(
            branch,
            f"""BEGIN; CREATE TABLE new {columns}; INSERT INTO new SELECT * FROM {name};
            DROP TABLE {name}; ALTER TABLE new RENAME TO {name};
            CREATE INDEX by_customer ON {name} (customer); COMMIT;
            SELECT * FROM customers LIMIT 1""",
        )

    def catch_up(self):
        """After a large change on main, pay for it wherever main is followed."""
        self.db.sync(self.folder / "plain.db")
        self.db.push()
        self.clone.pull()
        self.clone.push()
        self.db.pull()
        self.db.sync(self.folder / "plain.db")
        self.db["side"].reset("main")
        self.far = []
        self.load_working_copies()

    def large_update_on_main(self):
        self.update_a_tenth("main")
        self.catch_up()

    def large_update_elsewhere(self):
        self.far.append(self.db.branch(self.name("far")).name)
        self.update_a_tenth(self.far[-1])
        self.db[self.far[-1]].commit("Update a tenth")

    def large_rebuild_on_main(self):
        self.rebuild("main")
        self.catch_up()

    def large_rebuild_that_is_merged(self):
        branch = self.db.branch(self.name("rebuilt")).name
        self.rebuild(branch)
        self.db[branch].commit("Rebuild")
        self.edit("main")
        with self.counted("SELECT beside a rebuilt branch"):
            self.execute("main", "SELECT * FROM {orders} LIMIT 1")
        self.merge("merge of a rebuild", branch, "main")
        with self.counted("SELECT after the merge of a rebuild"):
            self.execute("main", "SELECT * FROM {orders} LIMIT 1")
        self.catch_up()


SMALL_STEPS = [step for name, step in vars(Shop).items() if name.startswith("small_")]
LARGE_STEPS = [step for name, step in vars(Shop).items() if name.startswith("large_")]
