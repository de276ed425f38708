"""The two sides of a diff: a pair of refs, or the base and the end of `A...B`."""

from contextlib import suppress

from pbranch.errors import InputError, NotFoundError
from pbranch.library.branch import Snapshot
from pbranch.library.open_database import OpenDatabase
from pbranch.values.state import MAIN, BranchValue, State


def sides(
    opened: OpenDatabase, a: str, b: str | None, default: str = MAIN
) -> tuple[Snapshot, Snapshot]:
    """Both as of one moment. `default` stands for `b`, or an end of `A...B`, that is left out."""
    state = opened.store.read()
    ends = _ends(state, a, default)
    if ends is None:
        b = default if b is None else b
        before, after = state.resolve(a), state.resolve(b)
    elif b is not None:
        raise InputError(f"{a} names both sides of a diff: leave out {b}")
    else:
        from pbranch.merge.snapshots import latest_base, undisputed

        start, after = map(state.resolve, ends)
        base = latest_base(state.commit, start.head, after.head, "cell", opened.bases)
        before, b = BranchValue(start.head, undisputed(base, after.snapshot)), ends[1]
    return Snapshot(opened, a, (state, before)), Snapshot(opened, b, (state, after))


def _ends(state: State, text: str, default: str) -> tuple[str, str] | None:
    """Names may have dots in them, so a real ref wins, and then the cut that leaves two."""
    if not isinstance(text, str) or "..." not in text or _is_ref(state, text):
        return None
    cuts = [at for at in range(len(text)) if text.startswith("...", at)]
    pairs = [(text[:at] or default, text[at + 3 :] or default) for at in cuts]
    real = [pair for pair in pairs if all(_is_ref(state, end) for end in pair)]
    if len(real) > 1:
        raise InputError(f"{text} can be read in several ways: give a commit's id for one end")
    return (real or pairs)[0]


def _is_ref(state: State, text: str) -> bool:
    with suppress(NotFoundError, InputError):
        state.resolve(text)
        return True
    return False
