"""A Parquet file's footer, and reading the INT96 timestamps that Spark and Hive write.

arro3 reads those as nanoseconds, so that a year outside 1677 to 2262, such as the usual 9999,
wraps around. It takes another unit only from an Arrow schema in the footer, so one is added there.
"""

import io
import re
import shutil
from base64 import b64encode
from collections.abc import Collection
from typing import Any, BinaryIO

from pbranch.errors import InputError
from pbranch.formats.frames.to_arrow import arrow

# In Thrift's compact form: the type, any length, the repetition, and the size of the name.
_INT96 = re.compile(rb"\x15\x06(?:\x15.\x15|\x25)[\0\2\4]\x18([\0-\x7f])", re.DOTALL)
_NANOSECOND_RANGE = (2**63 - 1) // 1000  # in microseconds


def read(file: BinaryIO) -> bytes:
    """arro3 would panic at a footer that is not there, and print that it did."""
    size = file.seek(0, 2)
    file.seek(max(size - 8, 0))
    length = int.from_bytes(file.read(4), "little")
    if file.read() != b"PAR1" or length > size - 12:
        raise InputError("the Parquet file is cut off or damaged")
    file.seek(size - 8 - length)
    return file.read(length)


def int96_names(footer: bytes) -> set[str]:
    found = (footer[m.end() : m.end() + m[1][0]] for m in _INT96.finditer(footer))
    return {name.decode(errors="replace") for name in found}


def in_microseconds(field: Any, names: Collection[str]) -> Any:
    kinds, kind = arrow().DataType, field.type
    if kinds.is_timestamp(kind) and field.name in names:
        return field.with_type(kinds.timestamp("us", tz=kind.tz))
    if kinds.is_struct(kind):
        return field.with_type(kinds.struct([in_microseconds(f, names) for f in kind.fields]))
    if kinds.is_list(kind):
        return field.with_type(kinds.list(in_microseconds(kind.value_field, names)))
    if kinds.is_map(kind) and "Timestamp(" in repr(kind):  # arro3 does not give a map's fields
        raise InputError(f"the map {field.name!r} has INT96 timestamps: write them as INT64")
    return field


def needs_microseconds(array: Any) -> bool:
    """Nested timestamps are read to the microsecond in any case."""
    if not arrow().DataType.is_timestamp(array.type):
        return True
    counts = filter(None, array.cast(arrow().DataType.int64()).to_pylist())
    return max(map(abs, counts), default=0) > _NANOSECOND_RANGE


def copy_with_fields(library: Any, file: BinaryIO, fields: list[Any], copy: BinaryIO) -> None:
    """The copy's footer ends in one more list of metadata, which takes the place of any other."""
    stream = io.BytesIO()
    empty = arrow().RecordBatchReader.from_batches(arrow().Schema(fields), [])
    library.write_ipc_stream(empty, stream, compression=None)
    pair = _thrift_text(b"ARROW:schema") + _thrift_text(b64encode(stream.getvalue()))
    footer = read(file)[:-1] + b"\x09\x0a\x1c" + pair + b"\0\0"
    if not copy.seek(0, 2):
        file.seek(0)
        shutil.copyfileobj(file, copy)
    copy.write(footer + len(footer).to_bytes(4, "little") + b"PAR1")
    copy.flush()


def _thrift_text(text: bytes) -> bytes:
    size = [len(text) >> shift & 0x7F for shift in range(0, len(text).bit_length(), 7)]
    return bytes([0x18, *(part | 0x80 for part in size[:-1]), size[-1]]) + text
