"""Undo and redo."""

from pbranch.errors import InputError
from pbranch.storage import undo_log
from pbranch.storage.draft import Draft
from pbranch.storage.store import Store


def reverse(store: Store, *, redo: bool) -> tuple[undo_log.Entry, list[str]]:
    """Undo or redo. Return the new entry, and the branches whose later writes it set aside."""
    if store.depth:
        raise InputError(f"cannot {'redo' if redo else 'undo'} inside a transaction")

    def change(draft: Draft) -> tuple[undo_log.Entry, list[str]]:
        before = set(draft.state.branches)
        done = undo_log.reverse(draft, redo=redo)
        gone, came = before - set(draft.state.branches), set(draft.state.branches) - before
        if len(gone) == len(came) == 1:
            from pbranch.checkouts.links import follow_rename

            follow_rename(draft, gone.pop(), came.pop())
        return done

    return store.write(change)
