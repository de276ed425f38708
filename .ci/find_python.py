"""Print the path of this machine's oldest or newest CPython that the project supports.

Usage: find_python.py oldest|newest. It looks on PATH and among pyenv's versions.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

# Fails for an interpreter that cannot run the tests, such as one without the venv module's pip.
PROBE = """
import ensurepip, sqlite3, sys
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
print(*sys.version_info[:3], sys.executable)
"""


def candidates() -> Iterator[Path]:
    folders = [Path(folder) for folder in os.get_exec_path()]
    if shutil.which("pyenv"):
        root = subprocess.check_output(["pyenv", "root"], text=True).strip()
        folders += sorted(Path(root).glob("versions/*/bin"))
    for folder in folders:
        for path in sorted(folder.glob("python3*")):
            if re.fullmatch(r"python3(\.\d+)?", path.name) and os.access(path, os.X_OK):
                yield path


def supported() -> dict[tuple[int, ...], str]:
    """Map each supported version to the first interpreter found that has it."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    lowest = tuple(map(int, project["requires-python"].removeprefix(">=").split(".")))
    found: dict[tuple[int, ...], str] = {}
    for path in candidates():
        probe = subprocess.run([path, "-c", PROBE], capture_output=True, text=True)
        if probe.returncode == 0:
            *numbers, executable = probe.stdout.strip().split(maxsplit=3)
            if (version := tuple(map(int, numbers))) >= lowest:
                found.setdefault(version, executable)
    return found


if __name__ == "__main__":
    pythons = supported()
    print(pythons[{"oldest": min, "newest": max}[sys.argv[1]](pythons)])
