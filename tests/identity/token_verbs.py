"""The steps of the token model that run a verb, such as merge, push or undo."""

from functools import partial

import pbranch
from tests.identity import token_oracle as oracle
from tests.identity.token_oracle import State, require
from tests.identity.token_tables import TABLES
from tests.identity.token_world import Clone, Place, Skip, World


def tokens_shown(conflict: pbranch.Conflict) -> set[str]:
    rows = [conflict.base, conflict.ours, conflict.theirs]
    rows += [row for sides in conflict.related_rows for row in sides.values()]
    return {row["token"] for row in rows if row}


class Answer:
    """A `resolve=` function that takes one side, and collects the tokens that it was shown."""

    def __init__(self, side: str) -> None:
        self.side = side
        self.shown: set[str] = set()

    def __repr__(self) -> str:
        return repr(self.side)

    def __call__(self, conflict: pbranch.Conflict) -> str:
        self.shown |= tokens_shown(conflict)
        return self.side


# Steps that merge


def merging(world: World, place: Place, verb, find_sides, can_renumber: bool = True) -> bool:
    """Run a verb that merges into a branch, check it, and say whether it went through.

    `verb` takes the merge's options. `find_sides` gives the states of the base and of theirs.
    A merge is *clean* if both sides changed rows, nothing clashes, no child loses its parent
    and rows may be renumbered. A conflict is safe even then, but should be rare.
    """
    options = {"renumber": True} if can_renumber and world.chance(0.7) else {}
    result = attempt(world, place, verb, options)
    base, theirs = find_sides()
    sides = (base, place.rows, theirs)
    merged, clashes = oracle.merge(*sides)
    world.totals["merges"] += 1
    world.totals["conflicts"] += result is None
    if (
        base not in (place.rows, theirs)
        and not (clashes or oracle.has_orphans(merged))
        and (options or not can_renumber)
    ):
        world.totals["clean merges"] += 1
        world.totals["clean merges that went through"] += result is not None

    shown: set[str] = set()
    if result is None and world.chance(0.9):
        for side in world.random.sample(("ours", "theirs"), 2):
            answer = Answer(side)
            result = attempt(world, place, verb, options | {"resolve": answer})
            if result is not None:
                world.totals["conflicts resolved"] += 1
                shown = answer.shown
                world.remark(f"asked about {sorted(shown)}")
                break
    if result is None:
        return False
    world.totals["renumbered rows"] += len(result.renumbered)
    for moved in result.renumbered:
        world.remark(f"{moved.table} {moved.old} of {moved.side} is now {moved.new}")
    found = world.read(place)
    oracle.check_merge(sides, found, shown, place.name)
    world.accept(place, found)
    return True


def attempt(world: World, place: Place, verb, options: dict) -> pbranch.MergeResult | None:
    """Run a merging verb once. After a conflict, check that nothing changed and give None."""
    try:
        return verb(**options)
    except pbranch.MergeConflict as conflict:
        world.remark(f"raises: {str(conflict).splitlines()[0]}")
        world.expect_no_change(place.clone)
        return None


def base(world: World, place: Place, theirs: str) -> State:
    read = partial(world.read_commit, place.clone)
    return world.graph.base([place.head], [theirs], read)


def merge(world: World, place: Place) -> None:
    [source] = [other for other in place.clone.branches.values() if other is not place]
    world.mostly_skip_if(source.rows == place.rows)
    verb = partial(world.call, place.clone, "merge", source.branch, place.branch)
    merging(world, place, verb, lambda: (base(world, place, source.head), source.rows))


def pull(world: World, place: Place) -> None:
    clone = place.clone
    main = clone.branches["main"]
    world.mostly_skip_if(not is_behind(world, clone))

    def find_sides() -> tuple[State, State]:
        fetched = published_at(world, clone)
        require(fetched == world.published, "a pull did not fetch the last push")
        return base(world, main, fetched), world.read_commit(clone, fetched)

    merging(world, main, partial(world.call, clone, "pull"), find_sides)


def sync(world: World, place: Place) -> None:
    world.mostly_skip_if(place.rows == world.checkout.rows)
    verb = partial(world.call, place.clone, "sync", world.plain)
    try:
        synced = merging(world, place, verb, lambda: (world.agreed[-1], world.checkout.rows))
    except pbranch.InputError as error:
        # A file that is back at the rows of an earlier sync, and was vacuumed, looks just like
        # a restored backup. The manual says that a sync refuses those.
        if world.checkout.rows == world.agreed[-1] or world.checkout.rows not in world.synced:
            raise
        note_refusal(world, place.clone, "sync", error)
        return
    if synced:
        world.agreed.append(place.rows)
        world.synced += world.checkout.rows, place.rows
        world.expect(world.checkout, place.rows)


def recent_commit(world: World, place: Place, branches: list[str]) -> tuple[str, str]:
    """Choose one of the last commits of some branches, as a ref and as an id."""
    choices = []
    for branch in branches:
        head = world.head_of(place.clone.db.at(f"{branch}~0"))
        line = world.graph.first_parents(head)
        line = line[: line.index(world.root) + 1]
        choices += [(f"{branch}~{back}", commit) for back, commit in enumerate(line[:4])]
    return world.random.choice(choices)


def published_at(world: World, clone: Clone) -> str:
    return world.head_of(clone.db.at("origin/main"))


def revert(world: World, place: Place) -> None:
    apply_commit(world, place, "revert", [place.branch])


def cherry_pick(world: World, place: Place) -> None:
    others = [branch for branch in place.clone.branches if branch != place.branch]
    apply_commit(world, place, "cherry_pick", [*others, "origin/main"])


def apply_commit(world: World, place: Place, method: str, branches: list[str]) -> None:
    ref, commit = recent_commit(world, place, branches)
    if commit == world.root:
        raise Skip
    before = world.read_commit(place.clone, world.graph.parents[commit][0])
    after = world.read_commit(place.clone, commit)
    sides = (after, before) if method == "revert" else (before, after)
    verb = partial(world.call, place, method, ref)
    merging(world, place, verb, lambda: sides, can_renumber=False)


# Other steps


def commit(world: World, place: Place) -> None:
    check_committed(world, place, world.call(place, "commit", "Work").id)


def check_committed(world: World, place: Place, commit: str) -> None:
    oracle.check_same(place.rows, world.read_commit(place.clone, commit), "the new commit")


def is_behind(world: World, clone: Clone) -> bool:
    return world.published not in world.graph.ancestors([clone.branches["main"].head])


def push(world: World, place: Place) -> None:
    clone = place.clone
    if is_behind(world, clone):
        require(refused(world, clone, "push"), "a push that was behind went through")
    else:
        world.mostly_skip_if(
            clone.branches["main"].rows == world.read_commit(clone, world.published)
        )
        world.call(clone, "push")
        world.published = published_at(world, clone)
        check_committed(world, clone.branches["main"], world.published)


def refused(world: World, target: Clone | Place, method: str, *args, **options) -> bool:
    """Make a call that may be refused, and check that a refusal changes nothing."""
    try:
        world.call(target, method, *args, **options)
    except pbranch.StorageError:
        raise
    except pbranch.Error as error:
        note_refusal(world, target if isinstance(target, Clone) else target.clone, method, error)
        return True
    return False


def note_refusal(world: World, clone: Clone, method: str, error: pbranch.Error) -> None:
    world.remark(f"raises: {error}")
    world.totals[f"refusals of {method}"] += 1
    world.expect_no_change(clone)


def restore(world: World, place: Place) -> None:
    table = world.random.choice(world.tables)
    ref, commit = recent_commit(world, place, ["main", "side", "origin/main"])
    committed = world.read_commit(place.clone, commit)
    old = {token: row for token, row in committed.items() if row.table == table}
    options = {}
    if TABLES[table].key and world.chance(0.4):
        options["keys"] = [world.pick(sorted(row.key for row in old.values()))]
    if refused(world, place, "restore", ref, table, **options):
        return
    found = world.read(place)
    if options:
        # The key may stand for one row in the ref and another here. One of the two must be as
        # in the ref, and the other either that or as it was.
        rows = [*old.items(), *place.rows.items()]
        named = {
            token for token, row in rows if row.table == table and [row.key] == options["keys"]
        }
        restored = {token for token in named if found.get(token) == old.get(token)}
        require(restored, f"not restored: {sorted(named)} in {place.name}")
        oracle.check_same(place.rows, found, place.name, exempt=restored)
    else:
        others = {token: row for token, row in place.rows.items() if row.table != table}
        oracle.check_same(others | old, found, place.name)
    world.accept(place, found)


def reset(world: World, place: Place) -> None:
    ref, commit = recent_commit(world, place, ["main", "side", "origin/main"])
    expected = world.read_commit(place.clone, commit)
    world.call(place, "reset", ref)
    world.expect(place, expected)


def undo(world: World, place: Place) -> None:
    clone = place.clone
    if not clone.undo_stack:
        raise Skip
    before = clone.undo_stack.pop()
    operation = world.call(clone, "undo")
    world.remark(operation.label)
    for name, branch in clone.branches.items():
        if name in operation.refs:
            world.expect(branch, before[name])


def gc(world: World, place: Place) -> None:
    world.call(place.clone, "gc")
    place.clone.undo_stack.clear()


def reopen(world: World, place: Place) -> None:
    clone = place.clone
    for branch in clone.branches.values():
        branch.disconnect()
    world.call(clone, "close")
    world.script.append(f"{clone.name} = pbranch.open('{clone.name}.db')")
    clone.db = pbranch.open(world.folder / f"{clone.name}.db")


# How often each step is drawn.
WEIGHTS = {
    commit: 5, push: 14, pull: 14, merge: 12, sync: 10, revert: 3, cherry_pick: 3,
    restore: 3, undo: 4, reset: 3, gc: 1, reopen: 1,
}  # fmt: skip
