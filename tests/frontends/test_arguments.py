"""No argument is dropped or changed on its way in, and no output on its way out."""

import io
import sys
from pathlib import Path
from types import SimpleNamespace

import click
import pytest

from pbranch.frontends.cli import main

SINGLE = [
    (verb, option)
    for verb in [*main.VERBS, "query"]
    for option in main._command(verb).params
    if isinstance(option, click.Option) and not (option.multiple or option.is_flag)
]


@pytest.fixture
def shop(cli):
    Path("t.csv").write_bytes(b'id,note\n1,"a\nb"\n')
    for table in "abc":
        cli(f"import shop.db t.csv -t {table}")
    return cli


def test_every_option_of_one_value_is_refused_twice(cli):
    Path("shop.db").touch()
    assert len(SINGLE) > 40
    for verb, option in SINGLE:
        twice = [option.opts[0], *"1" * option.nargs, option.opts[-1], *"2" * option.nargs]
        error = cli("shop.db" if verb == "query" else verb, *twice, status=2).err
        assert f"give {option.opts[0]} only once" in error and "pbranch query" not in error


def test_repeated_options(shop):
    lines = shop("diff shop.db -t a -t c --stat -b main -b main").out.splitlines()
    assert [line[0] for line in lines if "added" in line] == ["a", "c"]
    assert "one table" in shop("import shop.db t.csv -t a -t b", status=2).err
    assert "one table" in shop("export shop.db - -t a -t b", status=2).err
    assert "twice" in shop("shop.db 'SELECT 1' --attach x=main --attach x=main~0", status=2).err
    assert "twice" in shop("import shop.db t.csv --rename a=b --rename a=c", status=2).err


@pytest.mark.parametrize(("verb", "left"), [("branch", ["main", "z"]), ("tag", ["z"])])
def test_several_refs_are_deleted_all_or_none(shop, verb, left):
    for name in "xyz":
        shop(f"{verb} shop.db {name}")
    shop(f"{verb} shop.db -d z -d absent", status=2)
    shop(f"{verb} shop.db -d x -d y")
    assert shop(f"{verb} shop.db").out.split() == left


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["export", "shop.db", "-", "-t", "a"], b'id,note\n1,"a\nb"\n'),
        (["shop.db", "SELECT note, 'é' FROM a"], "a\nb|é\n".encode()),
    ],
)
def test_output_is_exact_on_windows(shop, monkeypatch, arguments, expected):
    out = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n")
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "argv", ["pbranch", *arguments])
    assert main.status() == 0
    assert out.buffer.getvalue() == expected


def test_arguments_are_exact_on_windows(shop, monkeypatch):
    monkeypatch.setenv("X", "expanded")
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(click.core.os) | {"name": "nt"}))
    assert shop("shop.db", 'SELECT 1 AS "$X"', "--format", "json").out == '[{"$X":1}]\n'


def test_reals_print_alike_under_every_sqlite(shop):
    sql = "SELECT 1.0 / 3, 1e20, 1e15, 100.0, 1.5e-7, -0.0, -9e999"
    assert shop("shop.db", sql).out == "0.333333333333333|1.0e+20|1.0e+15|100.0|1.5e-07|0.0|-Inf\n"


def test_sql_without_quotes_gets_a_hint(shop):
    assert "put the SQL in quotes" in shop("shop.db SELECT note FROM a", status=2).err
    assert shop("shop.db VACUUM --branch main").err == ""
