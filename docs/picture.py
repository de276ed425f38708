"""Draw the README's picture from a real run: `python docs/picture.py > docs/diff.svg`."""

import io
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

from rich.console import Console

from pbranch.frontends.cli import main, screen

OLD = "sku,name,price,stock\nA1,Assam,4.5,120\nD4,Darjeeling,7.25,40\n"
OLD += "R2,Rooibos,3.8,0\nS9,Sencha,6,75\n"
NEW = "sku,name,price,stock\nA1,Assam,4.9,120\nD4,Darjeeling,7.25,32\n"
NEW += "O7,Oolong,8.4,25\nS9,Sencha,6,75\n"
# Rich's own template fetches a web font.
TEMPLATE = """\
<svg viewBox="0 0 {width} {height}" width="720" xml:space="preserve"
xmlns="http://www.w3.org/2000/svg">
<style>.{unique_id}-matrix
{{ font: {char_height}px "DejaVu Sans Mono", monospace }}
{styles}</style><defs>{lines}</defs>{chrome}
<g transform="translate({terminal_x}, {terminal_y})" class="{unique_id}-matrix">
{matrix}</g></svg>"""


def run(command):
    sys.argv[1:] = command.split()
    assert main.status() == 0


console = Console(record=True, width=64, file=io.StringIO(), force_terminal=True, highlight=False)
with tempfile.TemporaryDirectory() as folder, chdir(folder), patch("sys.stdout", io.StringIO()):
    for text, options in ((OLD, "-m First"), (NEW, "--replace")):
        Path("teas.csv").write_text(text)
        run(f"import shop.db teas.csv {options}")
    console.print("$ pbranch diff shop.db")
    with (
        patch.object(screen, "Console", lambda **_: console),
        patch("sys.stdout.isatty", lambda: True),
    ):
        run("diff shop.db")
print(console.export_svg(title="", code_format=TEMPLATE, unique_id="diff"))
