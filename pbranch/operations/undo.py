"""Undo and redo."""

from pbranch.errors import InputError
from pbranch.storage import undo_log
from pbranch.storage.draft import Draft
from pbranch.storage.store import Store


def reverse(store: Store, *, redo: bool) -> tuple[undo_log.Entry, list[str]]:
    """Undo the last operation, or with `redo` take back the last undo.

    Return the new entry of the undo log, and the branches whose later writes were set aside.
    """
    if store.depth:
        raise InputError(f"cannot {'redo' if redo else 'undo'} inside a transaction")

    def change(draft: Draft) -> tuple[undo_log.Entry, list[str]]:
        done = undo_log.reverse(draft, redo=redo)
        for old, new in draft.renamed:
            from pbranch.checkouts.links import follow_rename

            follow_rename(draft, old, new)
        return done

    return store.write(change)
