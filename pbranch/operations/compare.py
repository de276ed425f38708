"""Finding the two snapshots that a diff names, such as `main` and `fix`, or `main...fix`."""

from contextlib import suppress

from pbranch.errors import InputError, NotFoundError
from pbranch.model.state import BranchValue, State
from pbranch.operations.open_database import OpenDatabase


def sides(
    opened: OpenDatabase, state: State, a: str, b: str | None, default: str
) -> tuple[BranchValue, BranchValue, str]:
    """Return the two sides of a diff, and the ref that names the second side.

    `a` is a ref, or a range `A...B`, which compares the base of A and B with B. If `b` or an end of
    the range is left out, `default` takes its place.
    """
    ends = _ends(state, a, default)
    if ends is None:
        b = default if b is None else b
        return state.resolve(a), state.resolve(b), b
    if b is not None:
        raise InputError(f"{a} names both sides of a diff: leave out {b}")
    from pbranch.merge.bases import latest_base, undisputed
    from pbranch.merge.policy import Policy

    start, after = map(state.resolve, ends)
    base = latest_base(state.commit, start.head, after.head, Policy("cell"), opened.bases)
    return BranchValue(start.head, undisputed(base, after.snapshot)), after, ends[1]


def _ends(state: State, text: str, default: str) -> tuple[str, str] | None:
    """Split a range `A...B` into its two refs. Return None if `text` is not a range.

    Names may contain dots. So text that is itself a ref is not a range, and of several places to
    split, the one that gives two existing refs is chosen.
    """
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
