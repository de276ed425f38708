"""Row maps that show another one's rows with other cells, and cost nothing until they are read.

Adding a column makes a `widened` map, which is stored as one small node over the old map. A merge
reads each side through a `converted` one, which is stored as ordinary rows if it is stored at all.

Two views count as shared if they change the same node in the same way. So a walk over two such
views skips whatever their bases share.
"""

from collections.abc import Callable, Sequence

from pbranch.rowmap.cells import Key, Row, same_row
from pbranch.rowmap.trie import Change, RowMap, Rows, View, open_all, read_ahead


def widened(rows: RowMap, tail: Row) -> RowMap:
    """Return a view of the map with the cells of `tail` appended to each row. O(1)."""
    return _viewed(View(rows, tail)) if tail else rows


def converted(rows: RowMap, convert: Callable[[Key, Row], Row]) -> RowMap:
    """Return a view of the map with each row passed through `convert`. O(1).

    A row may be converted more than once, so `convert` must always give the same result for it.
    """
    return _viewed(View(rows, (), convert))


def _viewed(view: View, closed: bool = True) -> RowMap:
    """Make the node for a view. A view of an empty map is that empty map."""
    if not view.base.size:
        return view.base
    node = RowMap(view.base.size)
    node.view, node.source, node.closed = _flattened(view), _OPENER, closed
    return node


def _flattened(view: View) -> View:
    """Combine a widening of a widened map into one view. Leave any other view alone."""
    below = view.base.view
    if below is None or view.convert or below.convert:
        return view
    return View(below.base, below.tail + view.tail)


def open_as(node: RowMap, view: View) -> None:
    """Fill in a view's node on its first use, with the shape of the view's base, one level deep.

    An inner node gets a view of each child. A patch gets its changes as the view shows them.
    """
    view.base.open()
    view = _flattened(view)
    base, tail, convert = view
    base.open()
    if base.children is not None:
        node.low, node.shift = base.low, base.shift
        node.children = [_viewed(View(child, tail, convert)) for child in base.children]
    elif (patch := base.patch) is not None and (convert or _stays_a_patch(base, patch[0])):
        changes: dict[Key, Change] = {}
        for key, old, new in patch[1].values():
            if not same_row(old := view.row(key, old), new := view.row(key, new)):
                changes[key] = key, old, new
        if changes:
            under = _viewed(View(patch[0], tail, convert), closed=False)
            if not convert and hasattr(patch[0], "committed"):
                under.committed = True
            node.patch = under, changes
    node.view = view
    node.closed = False


def _stays_a_patch(node: RowMap, below: RowMap) -> bool:
    """Tell whether the patch `node` is sure to be stored as a patch over the leaf `below`.

    It is if it is stored already, or if `below` is marked as part of a commit. If not, `below` may
    never be stored, and a widened view, which is stored, must not rely on it.
    """
    return node.name is not None or hasattr(below, "committed")


class _Opener:
    """The `Source` of views that are not stored."""

    is_spill = False

    def open(self, nodes: Sequence[RowMap]) -> None:
        views = [(node, view) for node in nodes if (view := node.view) is not None]
        open_all(view.base for _, view in views)
        for node, view in views:
            open_as(node, view)

    def expect(self, leaves: Sequence[RowMap]) -> None:
        read_ahead(leaves)

    def load(self, leaf: RowMap) -> Rows:
        return leaf.entries()

    def scan(self, leaf: RowMap, may_keep: bool) -> Rows:
        return leaf.entries(may_keep)


_OPENER = _Opener()
