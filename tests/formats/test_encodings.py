"""Text that is not UTF-8, and settings that reading it must leave alone."""

import csv
import io
import re

import pytest

import pbranch


def imported(content, **options):
    main = pbranch.open()["main"]
    notices = main.import_file(io.BytesIO(content), table="t", **options).notices
    return main["t"][1]["v"], "\n".join(notices)


MAC = [
    "Café", "Zürich", "Köln", "España", "García", "López", "Straße", "Søren", "École", "école", "Zoë",
    "naïve", "São Paulo", "Málaga", "Perú", "Århus", "Gävle", "don\u2019t", "crème", "Übung",
]  # fmt: skip
WINDOWS = [
    *MAC, "Škoda", "Miloš", "cœur", "5 €", "l\u2019été", "aujourd\u2019hui", "dell\u2019arte", "O\u2019Brien",
    "north\u2013south", "\u201cHi\u201d", "\u2018Hi\u2019", "Acme™", "so…", "MÜLLER", "Žižek", "a\u00d7b", "20°C", "¿qué?",
]  # fmt: skip


@pytest.mark.parametrize("word", MAC)
def test_mac_roman_is_in_doubt_and_each_choice_works(word):
    content = f"id,v\n1,{word}\n".encode("mac_roman")
    with pytest.raises(pbranch.InputError, match=r"line 2 .* in doubt") as refusal:
        imported(content)
    choices = re.findall(r"(\w+) \(['\"]", str(refusal.value))
    readings = {choice: imported(content, encoding=choice)[0] for choice in choices}
    assert readings["mac_roman"] == word


@pytest.mark.parametrize("word", WINDOWS)
def test_windows_1252_is_read_with_an_example(word):
    value, notices = imported(f"id,v\n1,{word}\n".encode("cp1252"))
    assert value == word and "reading Windows-1252, as in" in notices


def test_a_choice_shows_what_it_would_read():
    with pytest.raises(pbranch.InputError, match=r"cp1252 \('CafŽ'\), mac_roman \('Café'\)"):
        imported("id,v\n1,Café\n".encode("mac_roman"))


def test_the_field_size_limit_of_the_csv_module_is_neither_changed_nor_obeyed():
    during, before = [], csv.field_size_limit(100)
    try:
        value, _ = imported(
            b'id,v\n1,"' + b"x" * 200_000 + b'"\n',
            on_progress=lambda *_: during.append(csv.field_size_limit()),
        )
    finally:
        after = csv.field_size_limit(before)
    assert len(value) == 200_000 and {*during} == {after} == {100}
