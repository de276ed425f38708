"""Draw the manual's pictures from real runs: `python docs/picture.py`. It needs Chromium."""

import io
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

from playwright.sync_api import sync_playwright
from rich.console import Console

import pbranch
from pbranch.frontends.cli import main, screen

DOCS = Path(__file__).resolve().parent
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


def terminal_picture():
    console = Console(
        record=True, width=64, file=io.StringIO(), force_terminal=True, highlight=False
    )
    console.print("$ pbranch diff shop.db")
    with (
        patch.object(screen, "Console", lambda **_: console),
        patch("sys.stdout.isatty", lambda: True),
    ):
        run("diff shop.db")
    return console.export_svg(title="", code_format=TEMPLATE, unique_id="diff")


def review_page():
    """Put the changes on a branch, and review its merge into a main that has one conflict."""
    with pbranch.open("shop.db", author="lin") as db:
        db["main"].commit("New prices and stock")
        db.branch("spring")
        db["main"].reset("main~1")
        db["main"]["teas"].put("A1", {"price": 4.75})
        trial = db.merge("spring", dry_run=True)
    return pbranch.Review(
        trial.diff,
        title="Merge spring into main",
        conflicts=trial.conflicts,
        ours="main",
        theirs="spring",
        keys={"teas": ["sku"]},
    ).to_html()


def screenshot(html, path):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 900, "height": 300})
        page.set_content(html)
        page.screenshot(path=path, full_page=True)


with tempfile.TemporaryDirectory() as folder, chdir(folder), patch("sys.stdout", io.StringIO()):
    for text, options in ((OLD, "-m First"), (NEW, "--replace")):
        Path("teas.csv").write_text(text)
        run(f"import shop.db teas.csv {options}")
    (DOCS / "diff.svg").write_text(terminal_picture() + "\n", "utf-8")
    html = review_page()
screenshot(html, DOCS / "review.png")
