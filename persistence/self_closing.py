"""An SQLite connection for objects that nobody is obliged to close."""

import sqlite3


class SelfClosing(sqlite3.Connection):
    """A connection that closes when it is freed, without the ResourceWarning of Python 3.13+.

    Pass it as `factory`, with `check_same_thread=False`: any thread may collect it.
    """

    def __del__(self) -> None:
        try:  # noqa: SIM105 (at exit, the module's globals may be gone)
            self.close()
        except Exception:  # it never opened, and so has nothing to close
            pass
