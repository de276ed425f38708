"""The branches and tags that a remote has, and the rules for moving them."""

import re
from collections.abc import Callable
from typing import Annotated, NamedTuple, TypeAlias

from msgspec import Meta, Struct

from pbranch.errors import CorruptError, InputError, brief
from pbranch.limits import MAX_NAME
from pbranch.model.commit import Lookup, ancestry, is_ancestor
from pbranch.model.state import REF_NAME
from persistence.format import NAME_SIZE

Name: TypeAlias = Annotated[bytes, Meta(min_length=NAME_SIZE, max_length=NAME_SIZE)]


class Refs(Struct, frozen=True, array_like=True):
    """A remote's branches and tags, each with the id of its commit."""

    first: Name  # the commit without parents, which tells one history from another
    first_info: bytes  # its payload, with which a clone starts
    branches: dict[str, Name]
    tags: dict[str, Name]
    digests: dict[Name, Name]  # of each commit that a branch or tag names

    def tips(self) -> dict[bytes, bytes]:
        """Return the digest of each commit that a branch or tag names, by id."""
        return {id: self.digests[id] for id in (*self.branches.values(), *self.tags.values())}

    def require_sound(self, origin: str) -> None:
        """Raise CorruptError if a ref has a bad name or no digest, or is both branch and tag."""
        for name, id in (*self.branches.items(), *self.tags.items()):
            if len(name) > MAX_NAME or not re.fullmatch(REF_NAME, name) or id not in self.digests:
                raise CorruptError(f"{origin} is damaged: it has a ref {brief(name)}")
        for name in self.branches.keys() & self.tags.keys():
            raise CorruptError(f"{origin} is damaged: {name} is both a branch and a tag")


class Removal(NamedTuple):
    """The commits that one rewrite of history took off a remote's branch."""

    branch: str
    commits: list[Name]


def pushed(
    refs: Refs,
    branch: str,
    head: bytes,
    tags: dict[str, bytes],
    force: bool,
    lookup: Lookup,
    note: Callable[[str], None],
) -> tuple[dict[str, bytes], dict[str, bytes]]:
    """Return the branches and tags that a remote will have after `head` is pushed to `branch`.

    Raises InputError if the push would drop commits and is not forced. `lookup` must know all the
    remote's commits.

    Of our `tags`, only those that name a commit of the branch go along, so that no other branch's
    commits leak. `note` is told of each tag whose name the remote uses for something else.
    """
    theirs = refs.branches.get(branch)
    if branch in refs.tags:
        raise InputError(f"{branch!r} is a tag there: rename the branch to push it")
    if theirs is not None and not force and not is_ancestor(lookup, lookup(theirs), head):
        raise InputError(
            f"the remote's {branch} has commits that yours lacks, and the push would drop them:"
            " pull first (or give --force to drop them)"
        )
    new = {}
    for name, id in sorted(tags.items()):
        if name in refs.branches or refs.tags.get(name, id) != id:
            note(f"tag {name} is not pushed: the remote has that name for something else")
        elif name not in refs.tags:
            new[name] = id
    oldest = min((lookup(id).info.generation for id in new.values()), default=None)
    reached = set()
    for commit in ancestry(lookup, head) if oldest is not None else ():
        if commit.info.generation < (oldest or 0):
            break
        reached.add(commit.id)
    along = {name: id for name, id in new.items() if id in reached}
    return refs.branches | {branch: head}, refs.tags | along
