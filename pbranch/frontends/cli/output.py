"""Printing to stdout and stderr, with users' text escaped so that it cannot control a terminal."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pbranch.render.cell_text import safe_json
from pbranch.rowmap.json_text import to_json

# Controls, line separators, and the marks that reverse the order of text.
_CONTROLS = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_CONTROLS_BUT_LAYOUT = re.compile(f"(?![\t\n]|\r\n){_CONTROLS.pattern}")


def safe(text: str, *, layout: bool = False) -> str:
    """Escape control characters. With `layout`, tabs and line ends stay."""
    if text.isprintable():
        return text
    pattern = _CONTROLS_BUT_LAYOUT if layout else _CONTROLS
    return pattern.sub(lambda match: repr(match[0])[1:-1], text)


def is_colour_terminal() -> bool:
    """Tell whether stdout is a terminal that may show colours and tables."""
    return sys.stdout.isatty() and _allows_colour()


def _allows_colour() -> bool:
    return not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def say(text: str) -> None:
    """Print a line of the result to stdout, with control characters escaped."""
    print(safe(text))


def note(text: str) -> None:
    """Print a notice or an error to stderr, with control characters escaped."""
    print(safe(text), file=sys.stderr)


def print_json(value: object) -> None:
    print(safe_json(to_json(value)))


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@contextmanager
def progress_bar(label: str, wanted: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yield an `on_progress(done, total)` callback that draws a progress bar on stderr.

    The bar appears only at a terminal, and only once the work has taken 0.3 seconds.
    """
    if not (wanted and sys.stderr.isatty() and _allows_colour()):
        yield lambda done, total: None
        return
    from time import monotonic

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    console = Console(stderr=True, no_color=False)
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task, shown_from = bar.add_task(""), monotonic() + 0.3

    def update(done: int, total: int) -> None:
        # When all is read, the bar pulses while the rows are stored.
        bar.update(task, completed=done, total=total)
        if done >= total:
            bar.tasks[0].total = bar.tasks[0].finished_time = None
        if monotonic() > shown_from:
            bar.start()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
