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
    """Changes laid out for someone to read, as a web page or a CSV table.

    Args:
        diff: The changes to show.
        title: The page's heading.
        commits: The commits to list above the changes.
        conflicts: The conflicts to show, as from a merge's dry run.
        ours: What to call our side of a conflict.
        theirs: What to call their side of a conflict.
        keys: For each table with a conflict, the names of its key's columns.

    Raises:
        InputError: An argument has the wrong type.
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
        """Lay the changes out as one web page, which needs no other file and no network.

        Args:
            limit: The most rows to include. The page says how many it has left out.

        Returns:
            The page's text, to save as UTF-8.

        Raises:
            InputError: The limit is not a count.
        """
        if not isinstance(limit, int) or limit < 0:
            raise InputError(f"limit must be a count, not {brief(limit)}")
        with paused_gc():
            return page.render(self._contents, limit)

    def to_csv(self) -> str:
        """Lay the changes out as a CSV table, with a line for each changed cell.

        Returns:
            The table's text. Text that a spreadsheet would run as a formula has an apostrophe
            before it.
        """
        from pbranch.render import csv_table

        out = StringIO()
        with paused_gc():
            csv_table.write(self._contents, out)
        return out.getvalue()
