"""The order of a merged table's columns, which is the same whichever side is the destination."""

from collections.abc import Hashable, Sequence

from pbranch.merge.schemas.names import PLACE, Chooser
from pbranch.schema.sqltext import fold


def column_order(
    sides: Sequence[Sequence[str]], chooser: Chooser, subjects: Sequence[Hashable]
) -> list[str]:
    """Return the names of a merged table's columns in order.

    `sides` has the remaining columns, by their final names, in the base's order, ours and theirs. A
    column that only one side has follows the same column as on that side, or stays at the end. If
    the orders do not combine, the `chooser` is asked about the `subjects`.
    """
    _, ours, theirs = sides
    common = set(ours) & set(theirs)
    orders = [[name for name in side if name in common] for side in sides]
    merged = _three_way(*orders)
    if merged is None:
        reason = "the two sides put its columns in orders that do not combine"
        merged = orders[PLACE[chooser.ask(subjects, reason, ())]]
    following: dict[str | None, list[list[str]]] = {}
    last = []
    for side in (ours, theirs):
        previous: str | None = None
        run: list[str] = []
        for name in side:
            if name in common:
                following.setdefault(previous, []).append(run)
                previous, run = name, []
            else:
                run.append(name)
        last.append(run)
    order = _joined(following.get(None, []))
    for name in merged:
        order += [name, *_joined(following.get(name, []))]
    return order + _joined(last)


def _joined(runs: list[list[str]]) -> list[str]:
    """Join the runs of columns that the sides added at one place, ordering the runs by name."""
    return [name for run in sorted(runs, key=lambda run: list(map(fold, run))) for name in run]


def _three_way(base: list[str], ours: list[str], theirs: list[str]) -> list[str] | None:
    """Merge three orders of columns, or return None if the two sides' moves form a cycle.

    Any two columns keep their order from the base, unless a side swapped them.
    """
    if ours == theirs:
        return ours
    old, first, second = (
        {name: place for place, name in enumerate(order)}
        for order in (base, *sorted([ours, theirs]))
    )

    def precedes(a: str, b: str) -> bool:
        kept = a in old and b in old and (old[a] < old[b]) == (first[a] < first[b])
        order = second if kept else first
        return order[a] < order[b]

    by_rank = {sum(precedes(other, name) for other in ours): name for name in ours}
    return [by_rank[rank] for rank in sorted(by_rank)] if len(by_rank) == len(ours) else None
