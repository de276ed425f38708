"""Timing whole processes, start-up included."""

import os
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

from benchmarks.measuring import ROOT

CLONE = "import pbranch, sys; pbranch.clone(*sys.argv[1:], durability='full').close()"


class Run(NamedTuple):
    seconds: float
    peak: int  # bytes
    output: str


def run(*arguments):
    """Run Python. GNU time tells its peak, which as our own child's would start at ours."""
    command = ["/usr/bin/time", "--format=%M", sys.executable, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    seconds = time.perf_counter() - start
    assert done.returncode == 0, done.stderr
    return Run(seconds, int(done.stderr.split()[-1]) * 1024, done.stdout)


def median(runs):
    seconds = statistics.median(found.seconds for found in runs)
    return Run(seconds, max(found.peak for found in runs), runs[-1].output)


class Side:
    """A file of the shop, on which each step is a new process."""

    def __init__(self, name, path):
        self.script, self.path = ROOT / "benchmarks" / "steps" / f"with_{name}.py", path

    def __call__(self, *step):
        return run(self.script, self.path, *step)


def on_each(sides, *step):
    """Take a step on each side. The first two hold the same rows, and must answer alike."""
    runs = [side(*step) for side in sides]
    assert runs[0].output == runs[1].output, (step, runs[0].output, runs[1].output)
    return runs


def clone_each(sides, folder):
    """Clone our file and doltlite's into a new folder. Returns the two clones and the two runs."""
    folder.mkdir()
    ours, peer = sides
    clones = [Side(name, folder / f"{name}.db") for name in ("pbranch", "doltlite")]
    return clones, [run("-c", CLONE, ours.path, clones[0].path), clones[1]("clone", peer.path)]
