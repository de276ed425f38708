"""Keeping the commits that were removed from a remote's branch from coming back by accident.

Ada pushes A, B and C, and Lin pulls them. Ada then removes C with a forced push. By the commits
alone, Lin is now simply one ahead, and her next push would publish C again. So a fetch remembers
that C was removed, and a pull or push of a branch that has C stops and says what to do.

A fetch learns of a removal in two ways. It sees the remote's branch move to a commit that does not
descend from the one before. And the remote keeps a list of what each forced push dropped, for a
copy that got C by another way.

Ada herself may push C again, since she removed it. She is told when she does.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping

from pbranch.errors import InputError, brief
from pbranch.model.commit import CommitValue, commits_only_in
from pbranch.model.state import State
from pbranch.remotes import tracking
from pbranch.remotes.refs import Refs, Removal
from pbranch.remotes.tracking import Gone, Target
from pbranch.storage.draft import Draft

_LISTED = 10


def seen_removals(state: State, remote: Target, branches: Mapping[str, bytes]) -> list[Removal]:
    """Return the commits that the remote's branches have lost since the last fetch.

    O(commits since that fetch).
    """
    if not tracking.is_last_fetched(state, remote):
        return []  # the refs that we remember are of another location
    found = []
    for branch, old in sorted(tracking.tracked(state, remote.name).items()):
        new = branches.get(branch, old)
        if lost := commits_only_in(state.commit, [old], [new]):
            found.append(Removal(branch, [commit.id for commit in lost]))
    return found


def remember(draft: Draft, remote: Target, removals: Iterable[Removal], how: Gone) -> None:
    """Record commits as gone from a remote's branches, removed by others or dropped by us.

    A commit is in only one of the two records, according to who removed it last.
    """
    other: Gone = "dropped" if how == "removed" else "removed"
    for branch, ids in removals:
        place = remote.name, branch
        tracking.set_gone(draft, how, *place, tracking.gone(draft.state, how, *place) | {*ids})
        tracking.set_gone(draft, other, *place, tracking.gone(draft.state, other, *place) - {*ids})


def require_followed(state: State, remote: Target, branch: str) -> None:
    """Raise InputError if a branch still has commits that others removed from the remote's."""
    if advice := _advice(state, remote, branch):
        raise InputError(advice)


def notices(
    state: State, remote: Target, rewritten: Collection[str], but: str | None = None
) -> Iterator[str]:
    """Yield a notice for each branch that was just `rewritten`, or still has removed commits.

    The advice for the branch `but` is left to `require_followed`.
    """
    for branch in sorted(tracking.tracked(state, remote.name)):
        if advice := _advice(state, remote, branch):
            if branch != but:
                yield advice
        elif branch in rewritten:
            yield f"the history of {remote.name}/{branch} was rewritten: commits were removed"


def _advice(state: State, remote: Target, branch: str) -> str | None:
    """Return what to do about a branch that has commits removed from the remote's, or None."""
    removed = tracking.gone(state, "removed", remote.name, branch)
    if not removed or branch not in state.branches:
        return None
    theirs = tracking.tracked(state, remote.name)[branch]
    ahead = commits_only_in(state.commit, [state.branch(branch).head], [theirs])
    held = [commit for commit in ahead if commit.id in removed]
    if not held:
        return None
    ref, option = f"{remote.name}/{branch}", f" --branch {branch}" * (branch != "main")
    own = [c for c in reversed(ahead) if c.id not in removed and len(c.parents) == 1]
    steps = [f"`pbranch reset FILE {ref}{option}`"]
    if not state.is_clean(branch):
        steps.insert(0, "commit what is uncommitted")
    if own or not state.is_clean(branch):
        ids = [commit.id.hex()[:8] for commit in own[:_LISTED]] + ["..."] * (len(own) > _LISTED)
        ids += ["the new one"] * (not state.is_clean(branch))
        steps.append(f"`pbranch cherry-pick FILE ID{option}` for your own: {', '.join(ids)}")
    where = "LOCATION" if remote.name == tracking.UNNAMED else remote.name
    return (
        f"the history of {ref} was rewritten, and {branch} still has what was removed:"
        f" {_described(held)}. To follow that: {', then '.join(steps)}. Or to put it back there:"
        f" `pbranch merge FILE {ref} {branch}`, then `pbranch push FILE {where}{option} --force`"
    )


def returned(state: State, remote: Target, branch: str, old: Refs, new: Refs) -> str | None:
    """Return a notice if a push put removed commits back on their branch or on the remote."""

    def among_new(names: Iterable[str], had: Iterable[bytes]) -> list[CommitValue]:
        ids = set[bytes]()
        for name in names:
            ids |= tracking.gone(state, "removed", remote.name, name)
            ids |= tracking.gone(state, "dropped", remote.name, name)
        added = commits_only_in(state.commit, [new.branches[branch]], had) if ids else []
        return [commit for commit in added if commit.id in ids]

    was = [old.branches[branch]] if branch in old.branches else []
    back = among_new([branch], was) or among_new(old.branches, old.branches.values())
    if not back:
        return None
    return f"the push brought back what was removed when history was rewritten: {_described(back)}"


def _described(commits: list[CommitValue]) -> str:
    newest = commits[0]
    subject = newest.info.message.strip().partition("\n")[0]
    lead = "commit" if len(commits) == 1 else f"{len(commits):,} commits, up to"
    return f"{lead} {newest.id.hex()[:8]} {brief(subject)}"
