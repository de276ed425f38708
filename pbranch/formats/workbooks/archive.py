"""The zip archive that an xlsx or ods file is, and the limits that keep a small one small."""

from typing import BinaryIO
from zipfile import ZipFile

from pbranch.errors import InputError, LimitError
from pbranch.formats.workbooks.grid import HAS_PASSWORD, address
from pbranch.limits import MAX_INFLATED, MAX_INFLATION

_SMALL = 64 << 20  # bytes, to which any archive may inflate
_FEW = 4_000_000  # cells, which any sheet may span
_SPARSE = 20  # empty cells for each that is filled


def opened(file: BinaryIO) -> ZipFile:
    """Python reads no member past the size that it declares, so those sizes can be trusted."""
    size = file.seek(0, 2)
    archive = ZipFile(file)
    inflated = sum(member.file_size for member in archive.infolist())
    if inflated > MAX_INFLATED or inflated > max(_SMALL, size * MAX_INFLATION):
        raise LimitError(
            f"the workbook inflates to {inflated >> 20} MiB, over the limit of"
            f" {MAX_INFLATED >> 20} MiB, or {MAX_INFLATION} times its size: save it as CSV"
        )
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise InputError(HAS_PASSWORD)
    return archive


def check_span(filled: int, first: tuple[int, int], last: tuple[int, int]) -> None:
    """A sheet takes memory for the whole rectangle between these two (line, column) corners."""
    span = (last[0] - first[0] + 1) * (last[1] - first[1] + 1)
    if span > max(_FEW, filled * _SPARSE):
        raise LimitError(
            f"{filled} cell(s) are spread as far as {address(*last)}, over the limit of {_FEW:,}"
            " for a sheet that is mostly empty: clear the stray ones"
        )
