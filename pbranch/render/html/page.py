"""A review as one self-contained web page.

Only the first items of each section are laid out. All of a section's items are also kept as lines
of inert markup, which page.js filters and pages through. So a long page opens about as quickly as a
short one.
"""

from base64 import b64encode
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from importlib.resources import files
from itertools import islice

from pbranch.history.diff import counts_by_table
from pbranch.render.description import KINDS, Contents, TableChanges, by_table
from pbranch.render.html import tables
from pbranch.render.html.cells import text

LIMIT = 100_000  # the most changed rows in a page, and separately the most conflicts
_LARGEST = 60_000_000  # the most characters of markup for the rows, and again for the conflicts
_AT_ONCE = 200  # how many items of a section are laid out at a time
_COMMITS, _COMMITS_UNFOLDED = 1000, 5  # how many commits are listed, and how many show at first


def render(contents: Contents, limit: int = LIMIT) -> str:
    """Return the page, with at most `limit` changed rows and `limit` conflicts."""
    diff, conflicts = contents.diff, contents.conflicts
    counts = counts_by_table(diff)
    names = sorted({*counts, *(c.name for c in diff.schema), *(c.table for c in conflicts)})
    numbers = {name: number for number, name in enumerate(names)}
    sections = []
    if conflicts:
        sides = f"Ours: {text(contents.ours)}", f"Theirs: {text(contents.theirs)}"
        head = tables.heading(["Row", "Column", "Base", *sides])
        items = (tables.conflict(c, numbers[c.table], contents.keys) for c in conflicts)
        kept = _within(items, limit, _LARGEST)
        sections.append(_Section("Conflicts", head, kept, len(conflicts), grouped=True))
    if diff.schema:
        kept = [tables.definition(change, numbers[change.name]) for change in diff.schema]
        head = tables.heading(["Change", "Name", "Definition"])
        sections.append(_Section("Schema", head, kept, len(kept)))
    sections += _row_sections(by_table(diff), numbers, limit)
    totals = {kind: len(getattr(diff, kind)) for kind in KINDS}
    totals |= {"schema": len(diff.schema), "conflict": len(conflicts)}
    body = [
        f"<header><h1>{text(contents.title)}</h1>{_summary(totals, len(counts))}</header>",
        _left_out(sum(section.missing for section in sections)),
        f'<div class="overview">{_overview(counts, numbers)}{_commits(contents)}</div>',
        _filters(names, totals) if sections else "",
        *(section.html() for section in sections),
    ]
    return _document(contents.title, "\n".join(body))


def _document(title: str, body: str) -> str:
    """Wrap the body in an HTML document, with its style sheet and script inlined."""
    style, script = (
        files("pbranch.render.html").joinpath(name).read_text("utf-8")
        for name in ("page.css", "page.js")
    )
    # The browser itself refuses any request, and any style or script but these two.
    policy = (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)};"
        " img-src data:; base-uri 'none'; form-action 'none'"
    )
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{text("".join(filter(str.isprintable, title)))}</title>
<link rel="icon" href="data:,">
<style>{style}</style>
<main>
{body}
<footer>Made by pbranch. Old values are <del>struck out</del> and new ones <ins>underlined</ins>.
</footer>
</main>
<script>{script}</script>
</html>
"""


def _digest(source: str) -> str:
    """Return the hash by which a Content-Security-Policy allows an inline style or script."""
    return f"'sha256-{b64encode(sha256(source.encode()).digest()).decode()}'"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _summary(totals: dict[str, int], table_count: int) -> str:
    rows = sum(totals[kind] for kind in KINDS)
    parts = [f"{_counted(rows, 'changed row')} in {_counted(table_count, 'table')}"] * bool(rows)
    parts += [_counted(totals["schema"], "schema change")] * bool(totals["schema"])
    found = f"<p>{', with '.join(parts)}.</p>" if parts else ""
    if totals["conflict"]:
        stopped = f"Nothing is merged yet: {_counted(totals['conflict'], 'conflict')} to settle."
        found += f'<p class="notice">{stopped}</p>'
    return found or "<p>No differences.</p>"


def _left_out(count: int) -> str:
    """Return the warning that the page omits `count` changes, or "" if it omits none."""
    if not count:
        return ""
    return (
        f'<p class="notice">This page is not complete: it leaves out {_counted(count, "change")},'
        " which the counts include and the filters cannot find."
        " <code>--format csv</code> lists them all.</p>"
    )


def _overview(counts: dict[str, list[int]], numbers: dict[str, int]) -> str:
    """Return the table of row counts, in which each table's name links to its section."""
    if not counts:
        return ""
    lines = ""
    for name in sorted(counts):
        lines += f'<tr><td><a href="#table-{numbers[name]}">{text(name)}</a>'
        for kind, count in zip(KINDS, counts[name]):
            lines += f'<td class="n {kind}">{count:,}' if count else '<td class="n none">0'
    head = "".join(f'<th scope="col" class="n">{kind.title()}' for kind in KINDS)
    return f"<div><h2>Summary</h2>{_box(tables.heading(['Table']) + head, lines)}</div>"


def _commits(contents: Contents) -> str:
    if not contents.commits:
        return ""
    lines = list(map(tables.commit, contents.commits[:_COMMITS]))
    if missing := len(contents.commits) - len(lines):
        lines.append(f'<tr><td colspan="4">{_counted(missing, "earlier commit")} left out')
    head = tables.heading(["Commit", "Message", "Author", "Date"])
    found = _box(head, "".join(lines[:_COMMITS_UNFOLDED]))
    if rest := lines[_COMMITS_UNFOLDED:]:
        label = _counted(len(contents.commits) - _COMMITS_UNFOLDED, "earlier commit")
        found += f"<details><summary>{label}</summary>{_box(head, ''.join(rest))}</details>"
    return f'<div id="commits"><h2>{_counted(len(contents.commits), "commit")}</h2>{found}</div>'


def _box(head: str, lines: str, grouped: bool = False) -> str:
    """Return a table in a scrolling box, which can take the focus so that the keyboard scrolls it.

    With `grouped`, the lines bring their own `<tbody>` elements.
    """
    body = lines if grouped else f"<tbody>{lines}"
    return f'<div class="box" tabindex="0"><table><thead><tr>{head}</thead>{body}</table></div>'


def _filters(names: Sequence[str], totals: dict[str, int]) -> str:
    options = "".join(f'<option value="{at}">{text(name)}' for at, name in enumerate(names))
    kinds = "".join(
        f'<label class="{kind}"><input type="checkbox" value="{kind}" checked>'
        f" {kind.title()} <b>{count:,}</b></label>"
        for kind, count in totals.items()
        if count
    )
    return (
        '<form id="filters" role="search" autocomplete="off" hidden>'
        '<input id="text" type="search" aria-label="Find text" placeholder="Find text (press /)">'
        f'<select id="table" aria-label="Table"><option value="">All tables{options}</select>'
        f'{kinds}<output id="found"></output></form>'
        f'<noscript><p class="notice">Without JavaScript there are no filters, and each table'
        f" shows only its first {_AT_ONCE} changes.</p></noscript>"
    )


def _within(items: Iterable[str], count: int, size: int) -> list[str]:
    """Return the first items, up to `count` of them and `size` characters in all."""
    kept = []
    for item in islice(items, count):
        if (size := size - len(item)) < 0:
            break
        kept.append(item)
    return kept


class _Section:
    """One titled part of the page: the conflicts, the schema changes, or one table's rows.

    `items` are the lines of markup that fit the limits, out of `total`.
    """

    def __init__(
        self,
        title: str,
        head: str,
        items: list[str],
        total: int,
        *,
        attributes: str = "",
        grouped: bool = False,  # each item is a tbody
    ) -> None:
        self.title, self.head, self.items = title, head, items
        self.attributes, self.grouped = attributes, grouped
        self.missing = total - len(items)

    def html(self) -> str:
        first = _box(self.head, "".join(self.items[:_AT_ONCE]), self.grouped)
        # Users' text has no "<" left in it, so nothing here can end the script element.
        lines = "\n".join(self.items)
        missing = f"{self.missing:,} more left out, after the first {len(self.items):,}."
        return (
            f'<section{self.attributes} data-step="{_AT_ONCE}"><h2>{self.title}</h2>{first}'
            + f'<p class="notice">{missing}</p>' * bool(self.missing)
            + f'<script type="text/plain">{lines}</script></section>'
        )


def _row_sections(
    groups: Sequence[TableChanges], numbers: dict[str, int], limit: int
) -> Iterator[_Section]:
    """Yield a section for each table's changed rows.

    The tables share the limits on rows and characters. Small tables take their share first, so a
    large table cannot crowd them out.
    """
    kept, size = {}, _LARGEST
    for done, (comparison, rows) in enumerate(sorted(groups, key=lambda group: len(group.rows))):
        waiting = len(groups) - done
        lines = (tables.row(kind, change, comparison) for kind, change in rows)
        kept[comparison] = items = _within(lines, limit // waiting, size // waiting)
        limit, size = limit - len(items), size - sum(map(len, items))
    anchored = set()
    for comparison, rows in groups:
        kinds = Counter(kind for kind, _ in rows)
        counts = ", ".join(f"{kinds[kind]:,} {kind}" for kind in KINDS if kinds[kind])
        changed = {name for _, change in rows[: len(kept[comparison])] for name in change.cells}
        quiet = set(comparison.after.value_names) - changed if changed else ()
        number = numbers[comparison.name]
        anchor = "" if number in anchored else f' id="table-{number}"'
        anchored.add(number)
        yield _Section(
            f"{text(comparison.name)} <small>{counts}</small>",
            tables.row_heading(comparison, quiet),
            kept[comparison],
            len(rows),
            attributes=f'{anchor} data-table="{number}"',
        )
