"""Undo, redo and the list of operations."""

from datetime import datetime

from msgspec import Struct

from pbranch.errors import InputError
from pbranch.model.times import moment
from pbranch.storage import undo_log
from pbranch.storage.draft import Draft
from pbranch.storage.store import Store


class Operation(Struct, frozen=True):
    """One step that can be undone.

    `refs` has each branch and tag that it changed, with a commit's id for its rows before and
    after, uncommitted ones included. None stands for no such ref. Only the result of an undo or
    redo has `set_aside`: the branches that had been written to since, with an id for those rows.
    """

    number: int
    time: datetime
    author: str
    label: str
    refs: dict[str, tuple[str | None, str | None]]
    set_aside: dict[str, str] = {}


def _public(entry: undo_log.Entry, later: list[str]) -> Operation:
    refs = {
        name: (before.shown.hex() if before else None, after.shown.hex() if after else None)
        for name, (before, after) in entry.refs.items()
    }
    set_aside = {name: id for name in later if name in refs and (id := refs[name][0])}
    return Operation(entry.number, moment(entry.time), entry.author, entry.label, refs, set_aside)


def reverse(store: Store, *, redo: bool) -> Operation:
    if store.depth:
        raise InputError(f"cannot {'redo' if redo else 'undo'} inside a transaction")

    def change(draft: Draft) -> Operation:
        before = set(draft.state.branches)
        done = _public(*undo_log.reverse(draft, redo=redo))
        gone, came = before - set(draft.state.branches), set(draft.state.branches) - before
        if len(gone) == len(came) == 1:
            from pbranch.checkouts.links import follow_rename

            follow_rename(draft, gone.pop(), came.pop())
        return done

    return store.write(change)


def reflog(store: Store) -> list[Operation]:
    return [_public(entry, []) for entry in undo_log.entries(store.read())]
