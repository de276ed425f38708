"""Changes made ready for someone to read."""

from collections.abc import Iterable, Mapping, Sequence
from io import StringIO

from pbranch.errors import InputError, brief
from pbranch.library.diff import Diff
from pbranch.library.merge_result import Conflict
from pbranch.library.results import Commit
from pbranch.memory.cycle_collector import paused_gc
from pbranch.render.description import Contents
from pbranch.render.html import page


class Review:
    """A diff, with the commits and conflicts that go with it, as a web page or a CSV table.

    `ours` and `theirs` name the sides of the conflicts, and `keys` their tables' key columns.
    """

    def __init__(
        self,
        diff: Diff,
        *,
        title: str = "Changes",
        commits: Iterable[Commit] = (),
        conflicts: Iterable[Conflict] = (),
        ours: str = "destination",
        theirs: str = "source",
        keys: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        commits, conflicts = list(commits), list(conflicts)
        for name, kind, given in (
            ("diff", Diff, [diff]),
            ("a title or a side's name", str, [title, ours, theirs]),
            ("each commit", Commit, commits),
            ("each conflict", Conflict, conflicts),
        ):
            for item in given:
                if not isinstance(item, kind):
                    raise InputError(f"{name} must be a {kind.__name__}, not {brief(item)}")
        self._contents = Contents(title, diff, commits, conflicts, keys or {}, ours, theirs)

    def to_html(self, *, limit: int = page.LIMIT) -> str:
        """One self-contained page, to save as UTF-8. Past `limit` rows it says what it left out."""
        if not isinstance(limit, int) or limit < 0:
            raise InputError(f"limit must be a count, not {brief(limit)}")
        with paused_gc():
            return page.render(self._contents, limit)

    def to_csv(self) -> str:
        """A line for each changed cell. Text that a spreadsheet would run gets an apostrophe."""
        from pbranch.render import csv_table

        out = StringIO()
        with paused_gc():
            csv_table.write(self._contents, out)
        return out.getvalue()
