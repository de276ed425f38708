"""How far a branch is ahead of its remotes, or behind them."""

import pbranch


def as_json(branch: pbranch.Branch) -> dict[str, object]:
    """Return the `remotes` field of a branch's JSON, or {} if no remote is known to have it."""
    found = [{"ref": ref, "ahead": a, "behind": b} for ref, (a, b) in branch.ahead_behind().items()]
    return {"remotes": found} if found else {}


def phrases(branch: pbranch.Branch) -> list[str]:
    """Return a phrase such as `origin/main: 2 ahead, 1 behind` for each remote with the branch."""
    return [_phrase(ref, *counts) for ref, counts in branch.ahead_behind().items()]


def _phrase(ref: str, ahead: int, behind: int) -> str:
    parts = [f"{count:,} {side}" for count, side in ((ahead, "ahead"), (behind, "behind")) if count]
    return f"{ref}: {', '.join(parts) or 'up to date'}"
