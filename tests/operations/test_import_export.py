"""Import and export as library methods."""

import inspect
import io

import pytest

import pbranch
from pbranch.frontends.cli import import_and_export
from tests.helpers import rows


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("sku;price\nA1;2,50\nB2;3\n")
    return path


def test_an_import_reports_what_it_did_and_found(db, source):
    told, steps = [], []
    done = db["main"].import_file(
        source, message="Add", on_notice=told.append, on_progress=lambda *step: steps.append(step)
    )
    assert rows(db["main"]) == {"prices": {"A1": {"price": 2.5}, "B2": {"price": 3.0}}}
    assert (done.commit, done.counts) == (db["main"].head, {"prices": [2, 0, 0]})
    assert [change.name for change in done.schema] == ["prices"]
    assert told == done.notices and "semicolons" in told[0]
    assert steps[-1] == (source.stat().st_size,) * 2


def test_open_files_work_both_ways(db):
    db["main"].import_file(io.BytesIO(b"a,b\n1,x\n"), table="t", key="b")
    out = io.StringIO()
    assert db.at("main").export(out, format="jsonl") == 1
    assert (out.getvalue(), db["main"]["t"].key) == ('{"a":1,"b":"x"}\n', ("b",))


@pytest.mark.parametrize("name", ["out.csv", "out.json", "out.sqlite"])
def test_a_snapshot_exports_its_own_rows(db, source, tmp_path, name):
    db["main"].import_file(source)
    old = db.at("main")
    db["main"]["prices"].clear()
    assert old.export(tmp_path / name) == 2
    db["main"].import_file(tmp_path / name, table="prices")
    assert rows(db["main"]) == rows(old)


@pytest.mark.parametrize(
    "options",
    [
        *({"format": "xml"}, {"delimiter": ";;"}, {"decimal": ";"}, {"header_line": 0}),
        *({"key": "sku", "no_key": True}, {"key": 3}, {"table": 3}, {"message": " "}),
        *({"encoding": 8}, {"on_notice": None}),
    ],
    ids=str,
)
def test_a_bad_option_is_refused(db, source, options):
    with pytest.raises(pbranch.InputError):
        db["main"].import_file(source, **options)
    assert rows(db["main"]) == {}


def test_a_bad_source_or_target_is_refused(db, users, tmp_path):
    for bad in (3, "", io.StringIO("a\n1\n"), tmp_path / "missing.csv", tmp_path):
        with pytest.raises(pbranch.Error):
            db["main"].import_file(bad, table="t")
    for bad in (3, io.BytesIO(), tmp_path / "no" / "t.csv", tmp_path / "t.xml"):
        with pytest.raises(pbranch.Error):
            db["main"].export(bad)


@pytest.mark.parametrize(
    ("command", "method"),
    [
        (import_and_export.import_, pbranch.Branch.import_file),
        (import_and_export.export, pbranch.Snapshot.export),
    ],
)
def test_the_options_have_the_command_line_names(command, method):
    options = {found.name for found in command.params} - {"file", "branch", "ref", "as_json"}
    assert options <= inspect.signature(method).parameters.keys()
