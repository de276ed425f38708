"""What a file remembers of its remotes, as named records.

remote/<name>             its location
seen/<name>               how far its log has been fetched
tracking/<name>/<branch>  the commit that its branch was at, which is the ref <name>/<branch>
removed/<name>/<branch>   the ids of commits that others removed from that branch
dropped/<name>/<branch>   the ids of commits that this file's own forced pushes removed from it
"""

import os
import re
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

from msgspec import Struct
from msgspec.msgpack import Decoder, encode

from pbranch.errors import InputError, NotFoundError, brief, not_found
from pbranch.model.state import TRACKING, Record, State
from pbranch.remotes.locations import normalized, refuse_credentials
from pbranch.storage import journal
from pbranch.storage.decoding import Malformed, decode
from pbranch.storage.draft import Draft
from persistence.format import NAME_SIZE

UNNAMED = "fetched"
"""The name under which the last remote that was given by its location is tracked."""
_NAME = re.compile(r"\w[\w.-]{0,63}")

Gone: TypeAlias = Literal["removed", "dropped"]
"""Who took a commit off a remote's branch: others "removed" it, or this file "dropped" it."""


class Target(NamedTuple):
    """A remote to talk to: the name under which it is tracked, and its normalized location."""

    name: str
    location: str


class FetchCursor(Struct, frozen=True, array_like=True):
    """How far this file has fetched from the remote at `location`."""

    location: str = ""
    number: int = 0  # of the last log entry fetched, or for a file, of the last forced push seen
    write_id: bytes = b""  # of that log entry, to notice a log that has been replaced
    is_safe: bool = False  # the store is known to refuse a second create


_SEEN = Decoder(FetchCursor)


def remotes(state: State) -> dict[str, str]:
    """Return the location of each remote, by name."""
    found = state.records_under("remote/")
    return {name: record.data.decode(errors="replace") for name, record in sorted(found.items())}


def target(state: State, remote: object) -> Target:
    """Look up a remote that a user gave by name or by location.

    A location that no remote has is tracked under the name `UNNAMED`.
    """
    known = remotes(state)
    if isinstance(remote, str) and remote in known:
        return Target(remote, known[remote])
    if isinstance(remote, str) and re.fullmatch(r"[\w-]+", remote) and not os.path.exists(remote):
        missing = not_found("remote", remote, known)
        raise NotFoundError(f"{missing} (`pbranch remote FILE {remote} LOCATION` adds one)")
    location = normalized(remote)
    return Target(next((n for n, at in known.items() if at == location), UNNAMED), location)


def add(draft: Draft, name: object, location: str) -> None:
    """Add a remote, or change its location. A moved remote has to be fetched anew."""
    refuse_credentials(name)
    if not isinstance(name, str) or not _NAME.fullmatch(name) or name == UNNAMED:
        raise InputError(f"{brief(name)} is not a remote's name: use letters, digits and _ - .")
    if remotes(draft.state).get(name) != location:
        _forget(draft, name)
        draft.apply(journal.RecordSet(f"remote/{name}", Record((), location.encode())))


def remove(draft: Draft, name: str) -> None:
    refuse_credentials(name)
    known = remotes(draft.state)
    if name != UNNAMED and (not isinstance(name, str) or name not in known):
        raise not_found("remote", name, known)
    _forget(draft, name)


def _forget(draft: Draft, name: str) -> None:
    """Delete every named record of a remote."""
    track(draft, name, {})
    for record in (f"remote/{name}", f"seen/{name}"):
        if record in draft.state.records:
            draft.apply(journal.RecordSet(record, None))


def tracked(state: State, name: str) -> dict[str, bytes]:
    """Return the commit at which each of a remote's branches was last seen."""
    return {b: record.commits[0] for b, record in state.records_under(f"{TRACKING}{name}/").items()}


def track(draft: Draft, name: str, branches: Mapping[str, bytes]) -> None:
    """Record where a remote's branches are now, and forget the branches that are not given."""
    old = tracked(draft.state, name)
    for branch in old.keys() | branches.keys():
        if (id := branches.get(branch)) != old.get(branch):
            record = None if id is None else Record((id,), b"")
            draft.apply(journal.RecordSet(f"{TRACKING}{name}/{branch}", record))
            if id is None:
                set_gone(draft, "removed", name, branch, set())
                set_gone(draft, "dropped", name, branch, set())


def gone(state: State, how: Gone, name: str, branch: str) -> set[bytes]:
    """Return the ids of the commits that were removed or dropped from a remote's branch."""
    record = state.records.get(f"{how}/{name}/{branch}")
    data = record.data if record else b""
    return {data[start : start + NAME_SIZE] for start in range(0, len(data), NAME_SIZE)}


def set_gone(draft: Draft, how: Gone, name: str, branch: str, ids: set[bytes]) -> None:
    """Record the ids of the commits that were removed or dropped from a remote's branch.

    The ids are stored as the record's data, so that the commits can still be collected.
    """
    if ids != gone(draft.state, how, name, branch):
        record = Record((), b"".join(sorted(ids))) if ids else None
        draft.apply(journal.RecordSet(f"{how}/{name}/{branch}", record))


def is_last_fetched(state: State, remote: Target) -> bool:
    """Tell whether the refs under the remote's name were fetched from its present location.

    They may not be, because `UNNAMED` serves many locations in turn.
    """
    return _stored_cursor(state, remote.name).location == remote.location


def _stored_cursor(state: State, name: str) -> FetchCursor:
    record = state.records.get(f"seen/{name}")
    try:
        return decode(_SEEN, record.data) if record else FetchCursor()
    except Malformed:
        return FetchCursor()


def load_cursor(state: State, remote: Target) -> FetchCursor:
    """Return how far a remote has been fetched, or a new cursor if its location has changed."""
    found = _stored_cursor(state, remote.name)
    return found if found.location == remote.location else FetchCursor(remote.location)


def save_cursor(draft: Draft, name: str, found: FetchCursor) -> None:
    record = Record((), encode(found))
    if draft.state.records.get(f"seen/{name}") != record:
        draft.apply(journal.RecordSet(f"seen/{name}", record))
