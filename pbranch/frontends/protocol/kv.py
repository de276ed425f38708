"""The key-value shell."""

from collections.abc import Iterable, Iterator, Sequence

import pbranch
from pbranch.errors import Error, InputError, brief
from pbranch.frontends.protocol.serve import Unreadable
from pbranch.frontends.protocol.syntax import error_line, has_controls
from pbranch.render.cell_text import show_text

_ARGUMENTS = {
    "SET": ("name", "value"),
    "GET": ("name",),
    "UNSET": ("name",),
    "EQUALTO": ("value",),
    "BEGIN": (),
    "ROLLBACK": (),
    "COMMIT": (),
    "END": (),
}


class KeyValueShell:
    """One session of `pbranch kv`: a line protocol over a `KeyValueStore`."""

    prompt = "kv> "

    def __init__(self, db: pbranch.Database, branch: str, dialect: str) -> None:
        self.finished = False
        self._db = db
        self._store = pbranch.KeyValueStore(db, branch)
        self._strict = dialect == "error"

    def close(self) -> None:
        self._db.close()

    def completions(self, before: str) -> Iterable[str]:
        return [] if before.strip() else _ARGUMENTS

    def replies(self, lines: Sequence[str | Unreadable]) -> Iterator[str]:
        for line in lines:
            try:
                if isinstance(line, Unreadable):
                    raise line
                reply = self._reply(*line.split()) if line.strip() else None
            except Error as error:
                reply = error_line(error)
            if reply is not None:
                yield reply
            if self.finished:
                return

    def _missing(self, reply: str | None) -> str | None:
        """Return the reply for a missing name or transaction: `reply`, or ERROR in that dialect."""
        return "ERROR" if self._strict else reply

    def _reply(self, verb: str, *words: str) -> str | None:
        store, verb = self._store, verb.upper()
        if verb not in _ARGUMENTS:
            raise InputError(f"unknown command {brief(verb)}: use {', '.join(_ARGUMENTS)}")
        if len(words) != len(_ARGUMENTS[verb]):
            raise InputError(" ".join(["usage:", verb, *(f"<{w}>" for w in _ARGUMENTS[verb])]))
        match verb:
            case "SET":
                store[words[0]] = words[1]
            case "GET":
                value = store.get(words[0])
                return self._missing("NULL") if value is None else _shown(value)
            case "UNSET":
                try:
                    del store[words[0]]
                except KeyError:
                    return self._missing(None)
            case "EQUALTO":
                return " ".join(map(_shown, store.find(words[0]))) or "NONE"
            case "BEGIN":
                store.begin()
            case "ROLLBACK" | "COMMIT" if not store.depth:
                return self._missing("INVALID ROLLBACK" if verb == "ROLLBACK" else None)
            case "ROLLBACK":
                store.rollback()
            case "COMMIT":
                store.commit()
            case _:
                self.finished = True
        return None


def _shown(text: object) -> str:
    """Return a name or value for a reply, as a JSON string if it has control characters.

    SQL or the library may have written anything to the table, and a reply must stay one harmless
    line.
    """
    text = str(text)
    return show_text(text) if has_controls(text) else text
