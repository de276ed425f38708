"""Running part of a test in a forked child, or in a process of its own."""

import os
import signal
import subprocess
import sys
import traceback
import warnings
from textwrap import dedent

from tests.platforms import require


class Child:
    """Runs `work(child)` after a fork. Each side can `tell` the other to go on, and `wait`."""

    def __init__(self, work):
        require("fork")
        down, up = os.pipe(), os.pipe()
        with warnings.catch_warnings(action="ignore"):  # newer Pythons warn if there are threads
            self._pid = os.fork()
        hears, says = (up, down) if self._pid else (down, up)
        self._in, self._out = hears[0], says[1]
        os.close(hears[1])
        os.close(says[0])
        if not self._pid:
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(60)
                work(self)
                os._exit(0)
            except BaseException:
                os.write(2, traceback.format_exc().encode())
            finally:
                os._exit(1)

    def tell(self):
        os.write(self._out, b".")

    def wait(self):
        assert os.read(self._in, 1), "the other side has ended"

    def join(self, expected=0):
        os.close(self._out)
        _, status = os.waitpid(self._pid, 0)
        os.close(self._in)
        assert os.waitstatus_to_exitcode(status) == expected


def elsewhere(path, code):
    """Run code in a new interpreter, where `path` is the file's, and return what it prints."""
    start = "import os, sqlite3, sys, pbranch\npath = sys.argv[1]\n"
    command = [sys.executable, "-c", start + dedent(code), path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout
