"""The same workbook, packed and spelled in the ways that its format allows."""

import datetime
import io
import re
import zipfile

import openpyxl
import pytest
import xlsxwriter

import pbranch
from tests.formats.libreoffice import needs_libreoffice, saved_again
from tests.helpers import rows

SHEET, STRINGS = "xl/worksheets/sheet1.xml", "xl/sharedStrings.xml"
ROWS = {
    1: {"n": 125, "s": "a & b", "day": "2024-02-29", "e": "#N/A"},
    2: {"n": 7, "s": "Zoë", "day": None, "e": None},
}


def members():
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet("t")
        for line, row in enumerate([["id", *ROWS[1]], [1, 125, "a & b"], [2, 7, "Zoë"]]):
            sheet.write_row(line, 0, row)
        sheet.write(1, 3, 45351, book.add_format({"num_format": 14}))
        sheet.write_formula(1, 4, "=NA()", None, "#N/A")
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def packed(path, parts):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            member = zipfile.ZipInfo()
            member.filename = name  # the constructor turns backslashes round on Windows
            archive.writestr(member, content)
    return path


def everywhere(old, new):
    return lambda parts: {n.replace(old, new): xml.replace(old, new) for n, xml in parts.items()}


def within(part, pattern, new):
    def change(parts):
        xml, count = re.subn(pattern, new, parts[part])
        assert count
        return parts | {part: xml}

    return change


def prefixed(parts):
    xml = re.sub(r"<(/?)(?=\w)", r"<\1x:", parts[SHEET]).replace("xmlns=", "xmlns:x=")
    return parts | {SHEET: xml}


WAYS = {
    "as written": lambda parts: parts,
    "another name": everywhere("workbook.xml", "book2.xml"),
    "another folder": everywhere("xl/", "data/"),
    "other strings": everywhere("sharedStrings.xml", "words.xml"),
    "other styles": everywhere("styles.xml", "looks.xml"),
    "backslashes": lambda parts: {name.replace("/", "\\"): xml for name, xml in parts.items()},
    "absolute targets": within("xl/_rels/workbook.xml.rels", 'Target="', 'Target="/xl/'),
    "cdata": within(SHEET, "<v>(.*?)</v>", r"<v><![CDATA[\1]]></v>"),
    "cdata in text": within(STRINGS, "a &amp; b", "a<![CDATA[ & ]]>b"),
    "character references": within(SHEET, r"<v>(\w*)(\d)<", r"<v>\1&#x3\2;<"),
    "comments": within(SHEET, "<v>12", '<!-- <c r="Z9" t="e"><v>1</v></c> --><v>1<!-- -->2'),
    "no addresses": within(SHEET, r' r="\w+"', ""),
    "spaced attributes": within(SHEET, r' ([rst])="(\w+)"', r"\n\1 = '\2'"),
    "prefixes": prefixed,
    "utf-16": lambda parts: parts | {SHEET: parts[SHEET].replace("UTF-8", "UTF-16").encode("utf-16")},
    "runs": within(STRINGS, "<t>Zoë</t>", '<r><t>Z</t></r><r><t>oë</t></r><rPh sb="0" eb="1"><t>z</t></rPh>'),
    "escapes": within(STRINGS, "ë", "_x00EB_"),
    "thai date": within("xl/styles.xml", 'numFmtId="14"', 'numFmtId="71"'),
}  # fmt: skip


def imported(path):
    main = pbranch.open()["main"]
    main.import_file(path)
    return rows(main)["t"]


@pytest.mark.parametrize("way", WAYS)
def test_each_way_gives_the_same_rows(tmp_path, way):
    assert repr(imported(packed(tmp_path / "b.xlsx", WAYS[way](members())))) == repr(ROWS)


@pytest.mark.parametrize("way", ["another name", "cdata", "character references", "comments"])
def test_openpyxl_reads_the_same(tmp_path, way):
    path = packed(tmp_path / "b.xlsx", WAYS[way](members()))
    theirs = list(openpyxl.load_workbook(path)["t"].values)[1:]
    assert [(k, row["n"], row["s"]) for k, row in imported(path).items()] == [r[:3] for r in theirs]


@needs_libreoffice
def test_libreoffice_reads_the_same(tmp_path):
    # It may refuse backslashes, and it leaves the escape of a printable character as it is.
    ways = [way for way in WAYS if way not in ("backslashes", "escapes")]
    paths = [packed(tmp_path / f"{way}.xlsx", WAYS[way](members())) for way in ways]
    for path, theirs in zip(paths, saved_again(paths, "ods")):
        assert imported(path) == imported(theirs), path.stem


@needs_libreoffice
def test_the_built_in_formats_are_dates_where_libreoffice_has_dates(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "b.xlsx") as book:
        sheet = book.add_worksheet("t")
        sheet.write_row(0, 0, ["id", "v"])
        for format in range(1, 82):
            sheet.write(format, 0, format)
            sheet.write(format, 1, 45351, book.add_format({"num_format": format}))
    ours, theirs = map(imported, [tmp_path / "b.xlsx", *saved_again([tmp_path / "b.xlsx"], "ods")])
    numbers = [[k for k, row in t.items() if row["v"] == "45351"] for t in (ours, theirs)]
    assert numbers[0] == numbers[1] and 70 in numbers[0] and 71 not in numbers[0]


def test_a_sheet_of_many_pieces_reads_as_in_openpyxl(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "t"
    book.active.append(["id", "r", "s", "at"])
    for n in range(1000):
        at = datetime.datetime(2024, 1, 1, 0, 0, 1) + datetime.timedelta(minutes=37 * n)
        book.active.append([n, n / 7, f" é<{n}> " if n % 3 else None, at])
    book.save(tmp_path / "b.xlsx")
    theirs = list(openpyxl.load_workbook(tmp_path / "b.xlsx")["t"].values)[1:]
    assert imported(tmp_path / "b.xlsx") == {
        n: {"r": r, "s": s, "at": str(at)} for n, r, s, at in theirs
    }


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (within(SHEET, "</sheetData>.*", ""), "damaged"),
        (within(SHEET, 't="s"><v>0<', 't="s"><v>99<'), "cell A1 is damaged"),
        (within(SHEET, "<worksheet", "<!DOCTYPE worksheet><worksheet"), "has a DTD"),
        (lambda parts: {n: xml for n, xml in parts.items() if n != SHEET}, f"lacks its part {SHEET}"),
        (lambda parts: {"_rels/.rels": parts["_rels/.rels"].replace("xl/workbook", "word/document"),
                        "word/document.xml": "<document/>"}, "a Word document"),
    ],
)  # fmt: skip
def test_what_is_no_sound_workbook_is_named(tmp_path, change, cause):
    with pytest.raises(pbranch.InputError, match=cause):
        imported(packed(tmp_path / "b.xlsx", change(members())))
