"""`--resolve ask`: settling conflicts one at a time, by asking the user.

No lock is held while a person thinks. So the merge is rehearsed as a dry run with the answers so
far, the user is asked about the conflicts that remain, and this repeats until none remains. Only
then does the real merge run.

Another writer may change the rows meanwhile. An answer is therefore stored under the conflict's
whole contents, and is never applied to other values than the user saw. If the rows have changed,
the user is asked again.
"""

from collections.abc import Callable, Hashable, Sequence

from msgspec.msgpack import encode

import pbranch
from pbranch.frontends.cli import conflict_options, conflict_prompt
from pbranch.frontends.cli.output import note
from pbranch.merge.conflict import Answer

# The kinds of conflict, in the order of a merge. Answers to one kind decide which later ones arise.
_STAGES = ("schema", "row", "constraint")


class _Unanswered(Exception):
    """Raised for a conflict that has no answer yet. It aborts a real merge, to ask again."""


def asking(
    action: Callable[..., pbranch.MergeResult],
    ours: str,
    theirs: str,
    fills: Sequence[str] = (),
    *,
    dry_run: bool = False,
) -> pbranch.MergeResult:
    """Run a merge, and ask the user about each conflict.

    `action` is anything that takes `resolve=` and `dry_run=` as a merge does. It is called for real
    only once every conflict is answered. `ours` and `theirs` name the sides, and `fills` has the
    values of --fill. Raises `conflict_prompt.Quit` if the user gives up, and `MergeConflict` if no
    answer can settle a conflict.
    """
    answers = _Answers(fills)
    while True:
        result = answers.rehearse(action)
        if result is None:
            answers.ask(ours, theirs)
        elif dry_run:
            return result
        else:
            try:
                return action(resolve=answers.given, dry_run=False)
            except _Unanswered:
                continue
            except pbranch.MergeConflict:
                # Ask again if a dry run now finds something to ask. Otherwise no answer can help.
                if answers.rehearse(action) is not None:
                    raise


def _contents(conflict: pbranch.Conflict) -> bytes:
    """Encode everything in a conflict as bytes, which unlike `==` tell 1 from 1.0."""
    return encode(conflict)


def _place(conflict: pbranch.Conflict) -> Hashable:
    """Return what identifies a conflict even after the values in its rows have changed."""
    details: dict[str, Hashable] = {
        "schema": (conflict.columns, conflict.reason),
        "constraint": (conflict.columns, conflict.related),
    }
    return conflict.kind, conflict.table, conflict.key, details.get(conflict.kind)


class _Answers:
    """The user's answers so far, and the conflicts that the last dry run left open."""

    def __init__(self, fills: Sequence[str]) -> None:
        self._fills = fills
        self._answers: dict[bytes, Answer] = {}  # by `_contents`
        self._remarks: dict[Hashable, str] = {}  # by `_place`: what to say if it is asked again
        # The answers "for the rest", by kind of conflict, or by table and needed columns.
        self._rest: dict[Hashable, Answer] = {}
        # What the last dry run met.
        self._open: dict[bytes, pbranch.Conflict] = {}  # unanswered conflicts, by `_contents`
        self._used: dict[Hashable, pbranch.Conflict] = {}  # answered conflicts, by `_place`
        self._last: pbranch.Conflict | None = None  # the latest, if it was answered with values

    def given(self, conflict: pbranch.Conflict) -> Answer:
        """Return the answer to a conflict, or raise `_Unanswered`.

        This is the real merge's `resolve`. A conflict that was never asked may be answered by
        --fill, or by an answer "for the rest".
        """
        if _contents(conflict) not in self._answers:
            if _place(conflict) in self._remarks:
                raise _Unanswered
            filled = conflict_options.fill_values(conflict, self._fills)
            group = (conflict.table, conflict.needs) if conflict.needs else conflict.kind
            if conflict.needs and len(filled) == len(conflict.needs):
                return filled
            if group not in self._rest:
                raise _Unanswered
            self._record(conflict, self._rest[group])
        return self._answers[_contents(conflict)]

    def _record(self, conflict: pbranch.Conflict, answer: Answer) -> None:
        self._answers[_contents(conflict)] = answer
        self._remarks[_place(conflict)] = "This has changed since you answered."

    def _withdraw(self, conflict: pbranch.Conflict, why: str) -> None:
        """Drop an answer that did not work, so that the conflict is asked again, with `why`."""
        self._answers.pop(_contents(conflict), None)
        self._rest.pop((conflict.table, conflict.needs), None)
        self._remarks[_place(conflict)] = why
        self._open[_contents(conflict)] = conflict

    def _given_or_ours(self, conflict: pbranch.Conflict) -> Answer:
        """Answer a conflict in a dry run. If it has no answer yet, note that and take our side."""
        self._last = None
        try:
            answer = self.given(conflict)
        except _Unanswered:
            self._open[_contents(conflict)] = conflict
            return "ours"
        self._used[_place(conflict)] = conflict
        self._last = conflict if isinstance(answer, dict) else None
        return answer

    def rehearse(self, action: Callable[..., pbranch.MergeResult]) -> pbranch.MergeResult | None:
        """Do a dry run with the answers so far. Return its result, or None if questions remain."""
        self._open, self._used, self._last = {}, {}, None
        try:
            result = action(resolve=self._given_or_ours, dry_run=True)
        except (pbranch.InputError, pbranch.LimitError) as error:
            if self._last is None:
                raise
            self._open = {}
            self._withdraw(self._last, f"That value is refused: {error}.")
            return None
        if result.conflicts and not self._open:
            if not all(_place(conflict) in self._used for conflict in result.conflicts):
                raise pbranch.MergeConflict(result.conflicts)  # no answer can settle it
            for conflict in result.conflicts:
                self._withdraw(self._used[_place(conflict)], "That answer does not settle it.")
        return None if self._open else result

    def ask(self, ours: str, theirs: str) -> None:
        """Ask about open conflicts, until an answer needs a new dry run.

        Row conflicts are asked in one go, up to an answer that has typed values, which need
        checking, or that is for the rest. Other kinds are asked singly, since each answer may
        change the remaining questions.
        """
        waiting = list(self._open.values())
        kind = waiting[0].kind
        batch = [c for c in waiting if c.kind == "row"] if kind == "row" else waiting[:1]
        for number, conflict in enumerate(batch):
            note("")
            if remark := self._remarks.get(_place(conflict)):
                note(remark)
            answer, for_rest = conflict_prompt.put(conflict, ours, theirs, len(waiting) - number)
            self._record(conflict, answer)
            if for_rest and conflict.needs:
                self._rest[conflict.table, conflict.needs] = answer
            elif for_rest:
                for other in waiting[number:]:
                    if other.kind == kind and not other.needs:
                        self._record(other, answer)
                # The answer also covers the conflicts that only a later stage of the merge finds.
                # Once rows are asked about, a new row conflict can only be another writer's doing,
                # and must be shown.
                later = _STAGES if kind == "schema" else _STAGES[-1:]
                self._rest.update(dict.fromkeys(later, answer))
            if for_rest or isinstance(answer, dict):
                return
