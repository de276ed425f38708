"""The other end of `measuring.in_own_processes`."""

import json
import sys
from importlib import import_module

module, function, *arguments = sys.argv[1:]
if "doltlite" in arguments:
    import_module("doltlite")  # it replaces SQLite for the whole process, so it must come first
input()  # wait for the first turn
print(json.dumps(getattr(import_module(f"benchmarks.{module}"), function)(*arguments)))
