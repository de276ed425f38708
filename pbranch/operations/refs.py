"""Making, moving and deleting branches and tags, and committing. Each is O(1)."""

import re

from pbranch.errors import InputError, not_found
from pbranch.model.commit import CommitValue
from pbranch.model.state import MAIN, REF_NAME, State
from pbranch.schema.definitions import check_name
from pbranch.storage import journal
from pbranch.storage.draft import Draft


def create_branch(draft: Draft, name: str, ref: str) -> None:
    _check_free(draft.state, "branch", name)
    start = draft.commit_if_changed(ref, f"Automatic commit before branching {name}")
    draft.move(journal.BranchSet(name, start.id), f"create branch {name} from {ref}")


def rename_branch(draft: Draft, name: str, new_name: str) -> None:
    _check_removable(draft.state, name)
    _check_free(draft.state, "branch", new_name)
    draft.move(journal.BranchRenamed(name, new_name), f"rename branch {name} to {new_name}")
    if draft.state.records:
        from pbranch.checkouts.links import follow_rename

        follow_rename(draft, name, new_name)


def delete_branch(draft: Draft, name: str) -> None:
    _check_removable(draft.state, name)
    draft.move(journal.BranchSet(name, None), f"delete branch {name}")


def create_tag(draft: Draft, name: str, ref: str) -> None:
    _check_free(draft.state, "tag", name)
    commit = draft.commit_if_changed(ref, f"Automatic commit before tagging {name}")
    draft.move(journal.TagSet(name, commit.id), f"tag {ref} as {name}")


def delete_tag(draft: Draft, name: str) -> None:
    if not isinstance(name, str) or name not in draft.state.tags:
        raise not_found("tag", name, draft.state.tags)
    draft.move(journal.TagSet(name, None), f"delete tag {name}")


def commit(draft: Draft, branch: str, message: str, author: str) -> CommitValue:
    draft.labels.append(f"commit on {branch}: {message}")
    return draft.commit(branch, message, author)


def reset(draft: Draft, branch: str, ref: str) -> None:
    """Move a branch to a ref, and drop the branch's uncommitted changes.

    If the ref is another branch, the uncommitted changes of that branch are committed first.
    """
    current = draft.state.branch(branch)
    note = f"Automatic commit before resetting {branch}"
    target = current.head if ref == branch else draft.commit_if_changed(ref, note).id
    draft.move(journal.BranchSet(branch, target), f"reset {branch} to {ref}")


def _check_free(state: State, kind: str, name: str) -> None:
    """Refuse a name that is malformed, or that a branch or tag already has."""
    if not re.fullmatch(REF_NAME, check_name(kind, name)):
        raise InputError(f"{name!r} is not a {kind} name: use letters, digits and _ - . /")
    if name in state.branches or name in state.tags:
        raise InputError(f"{'tag' if name in state.tags else 'branch'} {name!r} already exists")


def _check_removable(state: State, name: str) -> None:
    state.branch(name)
    if name == MAIN:
        raise InputError(f"{MAIN} always exists: it cannot be deleted or renamed")
