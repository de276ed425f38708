"""Recognising a file's format by its first bytes, and reporting files that cannot be read."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from pbranch.errors import Error, InputError

_UNPACK = "compressed: unpack it first"
_RESAVE = "open it in a spreadsheet program, and save it as xlsx or CSV"
# Formats that cannot be imported: a pattern for the first bytes, and what to call such a file.
_UNREADABLE = {
    rb"\x1f\x8b|BZh[1-9]1AY&SY|\xfd7zXZ\0|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18": _UNPACK,
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\0|  \0)": "an archive: unpack it first",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a..[\x80-\xff]": "an image",
    rb"ARROW1\0|FEA1\0": "in Arrow's own format: save it as Parquet, or import it as a data frame",
    rb"Obj\x01": "an Avro file: save it as Parquet",
    rb"ORC[\0-\x08\x0a\x0e-\x1f][^\n]*\0": "an ORC file: save it as Parquet",
    rb"PARE[\0-\x08\x0e-\x1f\x80-\xff]": "an encrypted Parquet file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x80[\x04\x05]\x95": "a Python pickle",
    rb".{8}DUCK.\0": "a DuckDB database: copy its tables to Parquet",
    rb"\0\x01\0\0Standard (Jet|ACE)": "an Access database: export its tables as xlsx or CSV",
    rb"PGDMP[\x01\x02]": "a PostgreSQL dump",
    rb"<stata_dta>": "a Stata file: save it as CSV",
    rb"\$FL[23]@\(#\)": "an SPSS file: save it as CSV",
    rb"(\xef\xbb\xbf)?\s*<(?i:!doctype html|html[\s>]|table[\s>])": f"a web page: {_RESAVE}",
    rb"(\xef\xbb\xbf)?<\?xml .*(office:spreadsheet|opendocument)": f"a sheet in XML: {_RESAVE}",
    rb"(\xef\xbb\xbf)?<\?xml ": "XML",
}
# Zip archives that cannot be imported, by the name of a member that identifies them.
_IN_ARCHIVE = {
    "xl/workbook.bin": f"an xlsb workbook: {_RESAVE}",
    "index/document.iwa": "an Apple Numbers document: export it as xlsx",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "mimetype": "an OpenDocument file, but no spreadsheet",
}


def format_in(file: BinaryIO) -> str | None:
    """Return the binary format that a file's content shows, or None if the file may be text.

    A known format that cannot be imported, such as PDF, raises an `InputError` that names the
    format.
    """
    file.seek(0)
    start = file.read(4096)
    if start.startswith(b"PK\3\4"):
        return _zipped(file)
    if re.match(rb"PAR1[\0-\x08\x0b\x0e-\x1f]", start):
        return "parquet"
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return "xls"
    for pattern, what in _UNREADABLE.items():
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"the file is {what}")
    return None


def _zipped(file: BinaryIO) -> str:
    """Return the workbook format of a zip archive, or raise an error that says what else it is."""
    from zipfile import ZipFile

    from pbranch.formats.workbooks.package import Package

    damaged = "the file is a workbook or zip archive that is cut off or damaged"
    with as_input_error(damaged), ZipFile(file) as archive:
        names = {name.lower(): name for name in archive.namelist()}
        if "xl/workbook.xml" in names or Package(archive).workbook():
            return "xlsx"
        if "mimetype" in names:
            with archive.open(names["mimetype"]) as member:
                if b"spreadsheet" in member.read(100):
                    return "ods"
    what = next((what for name, what in _IN_ARCHIVE.items() if name in names), None)
    raise InputError(f"the file is {what or 'a zip archive: unpack it first'}")


@contextmanager
def as_input_error(complaint: str) -> Iterator[None]:
    """Turn any exception of a library in the block into an `InputError` that says `complaint`.

    Libraries raise many kinds of exception for a damaged file, and those written in Rust may panic.
    pbranch's own errors, `MemoryError` and interrupts pass through unchanged.
    """
    try:
        yield
    except (Error, MemoryError):
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{complaint} ({' '.join(str(error).split())})") from None
