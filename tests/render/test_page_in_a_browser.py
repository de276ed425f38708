"""The review page, as Chromium shows it."""

import os
import shutil

import pytest

import pbranch
from tests.helpers import sql

HOSTILE = [
    "<script>window.ran = 1</script>",
    "</script><img src=missing.png onerror='window.ran = 1'>",
    "<!--<script>",
    "\"><svg onload='window.ran = 1'>",
    "</td></tr></table><h1>Out</h1>",
    "&lt;b&gt; &amp; &#10; $& ${x}",
    "two\nlines",
]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        stop = pytest.fail if os.environ.get("PBRANCH_NEED_BROWSER") else pytest.skip
        stop("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_page()


@pytest.fixture
def show(tab, tmp_path):
    """Opens a review. The page may request nothing else, and raise or log nothing."""
    path, events = tmp_path / "page.html", []

    def record(event):
        events.append(getattr(event, "url", event))

    def opened(review, **options):
        path.write_text(review.to_html(**options), encoding="utf-8")
        tab.goto(path.as_uri())
        return tab

    for name in ("request", "console", "pageerror"):
        tab.on(name, record)
    yield opened
    for name in ("request", "console", "pageerror"):
        tab.remove_listener(name, record)
    assert events == [path.as_uri()]


@pytest.fixture
def shop():
    with pbranch.open() as db:
        sql(
            db["main"],
            "CREATE TABLE items(id INTEGER PRIMARY KEY, name, price); CREATE TABLE staff(name PRIMARY KEY);"
            "INSERT INTO items VALUES (1, 'Tea', 3), (2, 'Jam', 4)",
        )
        sql(
            db.branch("fix"),
            "UPDATE items SET price = 5 WHERE id = 1; DELETE FROM items WHERE id = 2; INSERT INTO items VALUES (3, 'Éclair', 2);"
            "INSERT INTO staff VALUES ('Teal'); CREATE INDEX by_name ON items(name)",
        )
        yield db


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def rows(page):
    found = page.locator("section:visible tbody tr").all_inner_texts()
    return [" ".join(row.split()) for row in found]


def test_hostile_text_stays_text_everywhere(show):
    name = HOSTILE[1]
    with pbranch.open() as db:
        table = db["main"].create_table(name, {"id": "TEXT", HOSTILE[3]: "TEXT"})
        table.put_many({text: {HOSTILE[3]: text} for text in HOSTILE})
        db.branch("other")[name].put_many({text: {HOSTILE[3]: text * 2} for text in HOSTILE})
        sql(db["other"], f"CREATE VIEW v AS SELECT '{HOSTILE[0]}'")
        table[name] = {HOSTILE[3]: HOSTILE[0]}
        commit, trial = db["other"].commit(name), db.merge("other", dry_run=True)
        title = "</title>" + name
        sides = {"ours": name, "theirs": name, "keys": {name: [name]}}
        page = show(
            pbranch.Review(
                trial.diff, title=title, commits=[commit], conflicts=trial.conflicts, **sides
            )
        )
    merged = sorted(set(HOSTILE) - {name})
    assert texts(page, "tr.modified del") == merged
    assert texts(page, "tr.modified ins") == [text * 2 for text in merged]
    assert texts(page, ".clash td")[-3:] == [name, HOSTILE[0], name * 2]
    assert (page.title(), texts(page, "h1")) == (title, [title])
    assert texts(page, "#commits td")[1] == name
    assert HOSTILE[0] in texts(page, ".sql")[0]
    page.fill("#text", "&lt;b&gt;")
    assert texts(page, "section:visible del") == [HOSTILE[5]]
    assert page.evaluate("[window.ran, document.querySelector('img, svg')]") == [None, None]


def test_filters_by_keyboard_alone(show, shop):
    page = show(pbranch.Review(shop.diff("main", "fix")))
    everything = rows(page)
    assert len(everything) == 5
    page.keyboard.type("/tea")
    assert rows(page) == ["~ modified 1 Tea 3 5", "+ added Teal"]
    for key in ("Tab", "s"):
        page.keyboard.press(key)
    assert rows(page) == ["+ added Teal"]
    for key in ("Tab", "Space"):
        page.keyboard.press(key)
    assert (rows(page), texts(page, "#found")) == ([], ["Nothing matches"])
    page.keyboard.press("Escape")
    assert rows(page) == everything
    page.fill("#text", "éCLAIR 2")
    assert rows(page) == ["+ added 3 Éclair 2"]
    page.check(".columns input")
    assert rows(page) == ["+ added 3 2"]


def test_dark_mode_and_no_colour(show, shop):
    page = show(pbranch.Review(shop.diff("main", "fix")))

    def style(selector, name):
        return page.eval_on_selector(selector, f"e => getComputedStyle(e).{name}")

    def brightness(name):
        return sum(map(int, style("body", name)[4:-1].split(",")))

    assert brightness("backgroundColor") > brightness("color")
    page.emulate_media(color_scheme="dark")
    assert brightness("backgroundColor") < brightness("color")
    page.emulate_media(color_scheme="light")
    lines = [style(f"td.c {tag}", "textDecorationLine") for tag in ("del", "ins")]
    assert lines == ["line-through", "underline"]


def test_fifty_thousand_rows_are_searched_but_not_laid_out(show):
    with pbranch.open() as db:
        table = db["main"].create_table("t", {"id": "INTEGER", "name": "TEXT"})
        table.put_many({n: {"name": f"item{n}"} for n in range(50_010)})
        page = show(pbranch.Review(db["main"].status()), limit=50_000)
    assert page.locator("tr.added").count() == 200
    assert "leaves out 10 changes" in texts(page, ".notice")[0]
    page.locator("button:visible", has_text="Next").press("Enter")
    assert texts(page, "nav:visible output") == ["201 to 400 of 50,000"]
    assert rows(page)[-1] == "+ added 399 item399"
    page.fill("#text", "item49999")
    assert rows(page) == ["+ added 49999 item49999"]
