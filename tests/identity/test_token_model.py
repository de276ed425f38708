"""Random histories in which no edit may land on another row, and no row may be lost or doubled.

A seed makes three clones of a folder remote, each with the branches `main` and `side`, and a
checkout that a program writes to. These seven are the *places*. Each step writes to a place, or
runs a verb such as pull or undo. The model says what the step must leave, and then reads the
places to compare. `token_oracle` explains tokens, and holds the rules. The steps are in
`token_writes` and `token_verbs`.

    PBRANCH_SEEDS=100 pytest tests/identity/test_token_model.py
    python -m tests.identity.test_token_model 0 2999    # each failing seed, and totals
    python -m tests.identity.test_token_model 17 17     # one seed, with its steps if it fails
"""

import os
import sqlite3
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

import pbranch
from tests.identity import token_verbs as verbs
from tests.identity import token_writes as writes
from tests.identity.token_oracle import Violation, require
from tests.identity.token_tables import TABLES
from tests.identity.token_world import Place, Skip, World

RANDOM_STEPS = 40
# Of the merges that could go through, the share that must. See `token_verbs.merging`.
CLEAN_MERGE_FLOOR = 0.6


def play(world: World) -> None:
    set_up(world)
    # Each seed stresses other steps and other places.
    weights = {
        action: weight * world.random.choice((0.3, 1, 1, 2))
        for action, weight in (writes.WEIGHTS | verbs.WEIGHTS).items()
    }
    busy = [world.random.choice((1, 1, 5)) for _ in world.places]
    busy[world.places.index(world.checkout)] *= 2
    busy[world.places.index(world.tied)] *= 2
    steps = 0
    while steps < RANDOM_STEPS:
        [action] = world.random.choices(list(weights), list(weights.values()))
        [place] = world.random.choices(world.places, busy)
        if action is verbs.sync or (action in verbs.WEIGHTS and place is world.checkout):
            place = world.tied
        if action is writes.vacuum and world.chance(0.8):  # On a branch, VACUUM does nothing.
            place = world.checkout
        if action is verbs.push and verbs.is_behind(world, place.clone) and world.chance(0.8):
            steps += step(world, verbs.pull, place)
        steps += step(world, action, place)
    bring_together(world)
    for clone in world.clones:
        damage = world.call(clone, "check")
        require(damage == [], f"damaged file: {clone.name} has {damage}")
    world.check_histories(world.tied)


def set_up(world: World) -> None:
    world.script.append("A = pbranch.open('A.db')")
    first = world.add_clone("A", pbranch.open(world.folder / "A.db"))
    main = first.branches["main"]
    world.sql(main, [TABLES[table].create(table) for table in world.tables])
    for table in world.tables:
        for _ in range(world.random.randint(1, 3)):
            if TABLES[table].key != ("parent_id",):
                writes.insert(world, main, table)
    world.root = world.published = world.call(main, "commit", "Start").id
    remote = f"{world.folder}/remote/"
    world.call(first, "remote", "origin", remote)
    world.call(first, "push")
    for name in "BC":
        world.script.append(f"{name} = pbranch.clone('remote/', '{name}.db')")
        world.add_clone(name, pbranch.clone(remote, world.folder / f"{name}.db"))
    for clone in world.clones:
        world.call(clone, "branch", "side")
    world.tied = first.branches[world.random.choice(("main", "main", "side"))]
    world.call(first, "checkout", world.plain, world.tied.branch)
    world.script.append("app = sqlite3.connect('app.sqlite', isolation_level=None)")
    world.checkout = Place("app", first, None, sqlite3.connect(world.plain, isolation_level=None))
    world.checkout.connection.execute("PRAGMA synchronous = OFF")
    world.places.append(world.checkout)
    world.agreed.append(main.rows)
    world.synced.append(main.rows)
    for place in world.places:
        world.expect(place, world.agreed[0])
    for clone in world.clones:
        clone.last_operation = max((op.number for op in clone.db.reflog()), default=0)


def step(world: World, action, place: Place) -> bool:
    """Run a step if it is possible, and check that it left the clone's other places alone."""
    clone = place.clone
    before = {branch: other.rows for branch, other in clone.branches.items()}
    try:
        action(world, place)
    except Skip:
        return False
    world.totals["steps"] += 1
    for other in world.places:
        if other.clone is clone:
            world.expect(other, other.rows)
    logged = [op.number for op in clone.db.reflog() if op.number > clone.last_operation]
    clone.last_operation = max(logged, default=clone.last_operation)
    if action is not verbs.undo:
        clone.undo_stack += [before] * len(logged)
    return True


def bring_together(world: World) -> None:
    """Merge most places into one, so that what is still hidden on a stale branch shows."""
    step(world, verbs.sync, world.tied)
    for clone in world.clones[::-1]:
        for action in (verbs.merge, verbs.pull, verbs.push):
            step(world, action, clone.branches["main"])
    step(world, verbs.sync, world.tied)


def run(seed: int, folder: Path, totals: Counter | None = None) -> Counter:
    """Play one seed in an empty folder, and count what happened in `totals`.

    Any failure is raised as an AssertionError, which has the steps as a script.
    """
    world = World(seed, Path(folder), Counter() if totals is None else totals)
    try:
        play(world)
    except Exception as error:
        reason = str(error) if isinstance(error, Violation) else repr(error)
        raise AssertionError("\n".join([f"seed {seed}: {reason}", *world.script])) from error
    finally:
        world.close()
    return world.totals


def enough_went_through(totals: Counter) -> bool:
    return totals["clean merges that went through"] >= CLEAN_MERGE_FLOOR * totals["clean merges"]


def test_rows_keep_their_identity_in_random_histories(tmp_path):
    totals = Counter()
    for seed in range(int(os.environ.get("PBRANCH_SEEDS", "6"))):
        with tempfile.TemporaryDirectory(dir=tmp_path) as folder:
            run(seed, Path(folder), totals)
    assert enough_went_through(totals), totals


def main(first: int, last: int) -> int:
    """Play the seeds from `first` to `last`, both included, and return an exit status."""
    totals, failed = Counter(), 0
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    for seed in range(first, last + 1):
        with tempfile.TemporaryDirectory(dir=memory) as folder:
            os.environ["PBRANCH_CACHE"] = f"{folder}/cache"
            try:
                run(seed, Path(folder), totals)
            except AssertionError as failure:
                failed += 1
                if first == last:
                    traceback.print_exception(failure)
                else:
                    print(str(failure).splitlines()[0], flush=True)
    print(f"{failed} of {last - first + 1} seeds failed")
    for name, count in sorted(totals.items()):
        print(f"{count:8} {name}")
    if not enough_went_through(totals):
        print(f"Fewer than {CLEAN_MERGE_FLOOR:.0%} of the clean merges went through.")
        return 1
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
