"""Opening the zip archive of an xlsx or ods file, and the limits on how far it may expand.

Without these limits, a small file could fill all memory.
"""

from typing import BinaryIO
from zipfile import ZipFile

from pbranch.errors import InputError, LimitError
from pbranch.formats.workbooks.grid import HAS_PASSWORD, address
from pbranch.limits import MAX_INFLATED, MAX_INFLATION

_SMALL = 64 << 20  # any archive may inflate to this many bytes, whatever its own size
_FEW = 4_000_000  # any worksheet may span this many cells, however few are filled
_SPARSE = 20  # a larger worksheet may span this many cells for each filled cell


def opened(file: BinaryIO) -> ZipFile:
    """Open a workbook's archive, and refuse it if it is encrypted or would inflate too far.

    Python reads no member past the size that the member declares, so the declared sizes can be
    trusted.
    """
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
    """Raise `LimitError` if a worksheet's `filled` cells are spread over too large a rectangle.

    `first` and `last` are the rectangle's corners, as (line, column). A grid takes memory for the
    empty cells in between too.
    """
    span = (last[0] - first[0] + 1) * (last[1] - first[1] + 1)
    if span > max(_FEW, filled * _SPARSE):
        raise LimitError(
            f"{filled} cell(s) are spread as far as {address(*last)}, over the limit of {_FEW:,}"
            " for a sheet that is mostly empty: clear the stray ones"
        )
