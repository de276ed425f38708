"""A step that changes little costs no more in a large table than in a small one.

Each history runs twice, at two sizes, and the work of each small step is counted and compared. A
history is two rounds, each of one large change, which is not counted, and then half of the small
steps in a random order. What the manual lists as costing a table's size is no small step.

PBRANCH_SEEDS=100 runs more histories.
"""

import os
import re
from contextlib import closing
from typing import NamedTuple

import pytest

from tests.counted_shop import LARGE, LARGE_STEPS, SMALL, SMALL_STEPS, Shop
from tests.counting import Meter

SEEDS = int(os.environ.get("PBRANCH_SEEDS", "2"))
# The large table may cost twice as much and this much more, which allows for fuller leaves and
# one more level of 32 slots in each of three tries. Each is less than a pass over that table.
SLACK = {
    "nodes read": 100,
    "nodes written": 40,
    "bytes written": 12_000,
    "rows decoded": 600,
    "rows visited": 1200,
    "SQLite instructions": 8000,
}
# Both sizes then take the paths of a table of millions.
THRESHOLDS = {
    "pbranch.sql.working_copy.workspace.MIN_ROWS": 500,
    "pbranch.sql.working_copy.mirror._LARGE": 50,
    "pbranch.sql.transaction.capture.MANY": 50,
    "pbranch.storage.journal.MAX_WEIGHT": 90,
    "pbranch.sql.working_copy.cache_folder.MAX_COPIES": 16,  # the clone shares the cache
    # A collection reads the whole file, but only once that has grown by half.
    "persistence.garbage.is_due": lambda file, at_rest: False,
}

ROW_STEPS_IN_SQL = (
    "put of a (new row|unique cell)|(SELECT|UPDATE|INSERT|REPLACE|DELETE|ROLLBACK|COMMIT).*"
)
# The manual says that a working copy catches up once with a large change that was made in another.
# An entry is a pattern for the name of a step that may pay for this, and the function that does.
CATCHING_UP = {
    (ROW_STEPS_IN_SQL, "mirror.py:_update"),
    ("merge.*|pull.*|cherry-pick|revert|restore.*", "mirror.py:_update"),
}


class Cliff(NamedTuple):
    step: str
    counts: str
    stack: list

    def is_catching_up(self):
        return any(
            re.fullmatch(step, self.step) and any(call.endswith(function) for call in self.stack)
            for step, function in CATCHING_UP
        )

    def __str__(self):
        return "\n    ".join([f"{self.step}: {self.counts}", *self.stack])


def cliffs(folder, history, key, seed=0):
    """Run a history at both sizes, and list each step that grows with the table."""
    costs = []
    for size in (SMALL, LARGE):
        with pytest.MonkeyPatch.context() as patch:
            (place := folder / str(size)).mkdir()
            patch.setenv("PBRANCH_CACHE", str(place / "cache"))
            for name, value in THRESHOLDS.items():
                patch.setattr(name, value)
            with closing(Shop(place, Meter(patch), size, key, seed)) as shop:
                history(shop)
                costs.append(shop.costs)
    found = []
    for (name, small), (_, large) in zip(*costs, strict=True):
        grown = [u for u in SLACK if large.counts[u] > 2 * small.counts[u] + SLACK[u]]
        if grown:
            counts = ", ".join(f"{u} {small.counts[u]} -> {large.counts[u]}" for u in grown)
            found.append(Cliff(name, counts, large.busiest_stack(grown[-1])))
    return found


def random_history(shop):
    steps = shop.rng.sample(SMALL_STEPS, len(SMALL_STEPS))
    for large, half in zip(shop.rng.sample(LARGE_STEPS, 2), (steps[::2], steps[1::2])):
        for step in (large, *half):
            step(shop)
            shop.send(is_counted=step is not large)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_small_step_costs_the_same_in_a_large_table(tmp_path, seed):
    found = cliffs(tmp_path, random_history, ["INTEGER", "TEXT"][seed % 2], seed)
    new = [str(cliff) for cliff in found if not cliff.is_catching_up()]
    assert not new, "\n".join(new)


def test_the_counts_catch_steps_that_cost_the_size_of_the_table(tmp_path):
    def history(shop):
        with shop.counted("a scan in the library"):
            list(shop.orders("main"))
        with shop.counted("a scan in SQL"):
            shop.execute("main", "SELECT sum(amount) FROM orders")
        with shop.counted("a dropped column"):
            shop.execute("main", "ALTER TABLE orders DROP note")
        shop.small_get()

    found = {
        c.step: c.counts for c in cliffs(tmp_path, history, "INTEGER") if not c.is_catching_up()
    }
    assert found.keys() == {"a scan in the library", "a scan in SQL", "a dropped column"}
    assert "rows visited" in found["a scan in the library"]
    assert "SQLite instructions" in found["a scan in SQL"]
    assert "bytes written" in found["a dropped column"]
