"""Settling conflicts one at a time, by asking.

Questions come from dry runs and are put between them, so no lock is held while a person thinks. An
answer is filed under all that its conflict says, and so fits no other state of those rows.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

from msgspec.msgpack import encode

import pbranch
from pbranch.frontends.cli import conflict_options, conflict_prompt
from pbranch.frontends.cli.output import note
from pbranch.merge.conflict import Answer

_STAGES = ("schema", "row", "constraint")  # the answers of each decide what the next ones ask


class _Unanswered(Exception):
    """Ends a write that met a conflict which the dry run had not."""


def asking(
    action: Callable[..., pbranch.MergeResult],
    ours: str,
    theirs: str,
    fills: Sequence[str] = (),
    *,
    dry_run: bool = False,
) -> pbranch.MergeResult:
    """Run anything that takes `resolve=` and `dry_run=` as a merge does, asking about conflicts.

    It is called for real only once all are answered. Raises `questions.Quit` or `MergeConflict`.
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
                if answers.rehearse(action) is not None:
                    raise


def _contents(conflict: pbranch.Conflict) -> bytes:
    """All that a conflict says, to the last byte of each cell. It tells 1 from 1.0."""
    return encode(conflict)


def _place(conflict: pbranch.Conflict) -> Hashable:
    """What stays the same when a conflict's rows change."""
    details: dict[str, Any] = {
        "schema": (conflict.columns, conflict.reason),
        "constraint": (conflict.columns, conflict.related),
    }
    return conflict.kind, conflict.table, conflict.key, details.get(conflict.kind)


class _Answers:
    def __init__(self, fills: Sequence[str]) -> None:
        self._fills = fills
        self._answers: dict[bytes, Answer] = {}  # by contents
        self._remarks: dict[Hashable, str] = {}  # by place, for when it is asked again
        self._rest: dict[Hashable, Answer] = {}  # by kind, or by table and needed columns
        self._open: dict[bytes, pbranch.Conflict] = {}
        self._used: dict[Hashable, pbranch.Conflict] = {}
        self._last: pbranch.Conflict | None = None

    def given(self, conflict: pbranch.Conflict) -> Answer:
        if _contents(conflict) not in self._answers:
            if _place(conflict) in self._remarks:
                raise _Unanswered
            filled = conflict_options.fill_values(conflict, self._fills)
            group = (conflict.table, conflict.needs) if conflict.needs else conflict.kind
            if conflict.needs and len(filled) == len(conflict.needs):
                return filled
            if group not in self._rest:
                raise _Unanswered
            self._file(conflict, self._rest[group])
        return self._answers[_contents(conflict)]

    def _file(self, conflict: pbranch.Conflict, answer: Answer) -> None:
        self._answers[_contents(conflict)] = answer
        self._remarks[_place(conflict)] = "This has changed since you answered."

    def _withdraw(self, conflict: pbranch.Conflict, why: str) -> None:
        self._answers.pop(_contents(conflict), None)
        self._rest.pop((conflict.table, conflict.needs), None)
        self._remarks[_place(conflict)] = why
        self._open[_contents(conflict)] = conflict

    def _given_or_ours(self, conflict: pbranch.Conflict) -> Answer:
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
        """A dry run with the answers so far. None if it leaves something to ask."""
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
        """Go on until an answer may have changed the questions, or needs checking."""
        waiting = list(self._open.values())
        kind = waiting[0].kind
        batch = [c for c in waiting if c.kind == "row"] if kind == "row" else waiting[:1]
        for number, conflict in enumerate(batch):
            note("")
            if remark := self._remarks.get(_place(conflict)):
                note(remark)
            answer, for_rest = conflict_prompt.put(conflict, ours, theirs, len(waiting) - number)
            self._file(conflict, answer)
            if for_rest and conflict.needs:
                self._rest[conflict.table, conflict.needs] = answer
            elif for_rest:
                for other in waiting[number:]:
                    if other.kind == kind and not other.needs:
                        self._file(other, answer)
                # Every row conflict is known by now, so a new one is another writer's doing.
                later = _STAGES if kind == "schema" else _STAGES[-1:]
                self._rest.update(dict.fromkeys(later, answer))
            if for_rest or isinstance(answer, dict):
                return
