"""Reading lines and writing replies, for a program at the other end of a pipe or a person."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from io import BufferedIOBase, BufferedWriter, FileIO
from typing import Protocol

from pbranch.errors import InputError
from pbranch.frontends.closed_pipe import is_closed_pipe, silence_stdout
from pbranch.limits import MAX_LINE


class Unreadable(InputError):
    """The error for a line that is too long or not UTF-8. It is passed on in place of the line.

    `start` has the line's first characters, whose verb tells whether the reply must end in END.
    """

    def __init__(self, cause: str, start: bytes) -> None:
        super().__init__(cause)
        self.start = start[:64].decode(errors="replace")


class Shell(Protocol):
    """A line protocol that `serve` can run. It sets `finished` to end the session."""

    prompt: str
    finished: bool

    def replies(self, lines: Sequence[str | Unreadable]) -> Iterable[str]:
        """Answer the lines in order, up to one that ends the session."""

    def completions(self, before: str) -> Iterable[str]:
        """The words that may follow this start of a line."""

    def close(self) -> None: ...


def _decoded(line: bytes) -> str | Unreadable:
    if len(line) > MAX_LINE:
        return Unreadable(f"the line is over the limit of {MAX_LINE >> 20} MiB", line)
    try:
        return line.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        return Unreadable("the line is not UTF-8", line)


def waiting_lines(source: BufferedIOBase) -> Iterator[list[str | Unreadable]]:
    """Yield batches of lines, each with all the complete lines that one read has brought.

    A line over the length limit is read to its end but not kept, and comes as an `Unreadable`.
    """
    partial = bytearray()
    while chunk := source.read1(1 << 16):
        first, *others = chunk.split(b"\n")
        if len(partial) <= MAX_LINE:
            partial += first
        if others:
            lines, partial = [bytes(partial), *others[:-1]], bytearray(others[-1])
            yield list(map(_decoded, lines))
    if partial:
        yield [_decoded(bytes(partial))]


def _typed_lines(shell: Shell) -> Iterator[list[str | Unreadable]]:
    """Prompt a person for lines, and yield each as a batch of one. Ctrl-C discards the line."""
    with suppress(ImportError):
        _set_up_readline(shell)
    while True:
        try:
            yield [_decoded(input(shell.prompt).encode(errors="surrogateescape"))]
        except UnicodeDecodeError as error:
            yield [_decoded(error.object)]
        except KeyboardInterrupt:
            print()
        except EOFError:
            print()
            return


def _set_up_readline(shell: Shell) -> None:
    """Turn on tab completion and the history file. Raises ImportError if there is no readline."""
    import atexit
    import readline

    def complete(text: str, number: int) -> str | None:
        before = readline.get_line_buffer()[: readline.get_begidx()]
        found = [
            word for word in shell.completions(before) if word.lower().startswith(text.lower())
        ]
        return found[number] + " " if number < len(found) else None

    def save() -> None:
        with suppress(OSError):
            readline.write_history_file(history)

    readline.set_completer(complete)
    readline.set_completer_delims(" ")
    libedit = "libedit" in (readline.__doc__ or "")
    readline.parse_and_bind("bind ^I rl_complete" if libedit else "tab: complete")
    history = os.environ.get("PBRANCH_HISTORY", os.path.expanduser("~/.pbranch_history"))
    readline.set_history_length(1000)
    with suppress(OSError):
        readline.read_history_file(history)
    atexit.register(save)


def serve(shell: Shell) -> int:
    """Run a session on stdin and stdout, and return the exit status."""
    out = BufferedWriter(FileIO(sys.stdout.fileno(), "w", closefd=False))  # even under python -u
    try:
        try:
            typed = sys.stdin.isatty() and sys.stdout.isatty()
            assert isinstance(sys.stdin.buffer, BufferedIOBase)
            for lines in _typed_lines(shell) if typed else waiting_lines(sys.stdin.buffer):
                try:
                    for reply in shell.replies(lines):
                        out.write(reply.encode() + b"\n")
                except KeyboardInterrupt:
                    if not typed:
                        raise
                    out.write(b"ERROR interrupted\n")
                out.flush()
                if shell.finished:
                    break
        finally:
            shell.close()
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        silence_stdout()
        if not is_closed_pipe(error):
            print(f"error: {error}", file=sys.stderr)
            return 2
    return 0
