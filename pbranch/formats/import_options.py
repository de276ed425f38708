"""The options of an import, which are named after its command-line flags, and their validation."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pbranch.errors import InputError, brief
from pbranch.formats.format_names import check_format
from pbranch.formats.sheets.sheet import ReadOptions
from pbranch.schema.definitions import check_name
from pbranch.schema.sqltext import fold


class ImportOptions(NamedTuple):
    table: tuple[str, ...] | None  # only an SQLite file or a workbook can take several names
    key: tuple[str, ...] | None  # None to detect the key, and empty for a keyless table
    replace: bool
    format: str | None
    reading: ReadOptions
    rename: Mapping[str, str] = {}  # old column name to new name, or to "" for a dropped column
    exclude: tuple[str, ...] = ()  # the tables of an SQLite file to leave out
    sheet: str | None = None  # the one sheet of a workbook to read

    def checked(self) -> "ImportOptions":
        """Validate the options, and return them with a delimiter such as `tab` made a character."""
        check_format(self.format)
        reading = self.reading
        delimiter = "\t" if reading.delimiter in ("tab", "\\t") else reading.delimiter
        if delimiter is not None and not _is_delimiter(delimiter):
            raise InputError(f"the delimiter must be one character, or tab, not {brief(delimiter)}")
        if reading.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be . or , and not {brief(reading.decimal)}")
        line = reading.header_line
        if line is not None and not (isinstance(line, int) and 1 <= line <= 10**6):
            raise InputError(f"the header's line must be a number from 1, not {brief(line)}")
        if not (isinstance(reading.skip_footer, int) and reading.skip_footer >= 0):
            raise InputError(
                f"the footer must be a count of rows, not {brief(reading.skip_footer)}"
            )
        if not isinstance(self.sheet, str | None):
            raise InputError(f"the sheet must be a name, not {brief(self.sheet)}")
        if not isinstance(reading.encoding, str | None):
            raise InputError(f"unknown encoding {brief(reading.encoding)}")
        if not (callable(reading.note) and callable(reading.progress)):
            raise InputError("on_notice and on_progress must be functions")
        reading = reading._replace(delimiter=delimiter)
        return self._replace(reading=reading, rename=_checked_renames(self.rename))


def _checked_renames(rename: object) -> dict[str, str]:
    if not isinstance(rename, Mapping):
        raise InputError(f"rename must map old column names to new ones, not be {brief(rename)}")
    olds = [check_name("column", old) for old in rename]
    news = [check_name("column", new) for new in rename.values() if new != ""]
    for names, problem in ((olds, "is renamed twice"), (news, "is the new name of two columns")):
        folded = list(map(fold, names))
        for place, name in enumerate(names):
            if fold(name) in folded[:place]:
                raise InputError(f"{brief(name)} {problem}")
    return dict(rename)


def _is_delimiter(text: object) -> bool:
    return isinstance(text, str) and len(text) == 1 and text not in '"\r\n '


def chosen_key(key: str | Sequence[str] | None, no_key: bool) -> tuple[str, ...] | None:
    """Combine the `key` and `no_key` arguments into the value of `ImportOptions.key`."""
    if key and no_key:
        raise InputError("give only one of --key and --no-key")
    if key is None or no_key:
        return () if no_key else None
    return tuple(check_name("column", k) for k in (key if isinstance(key, tuple | list) else [key]))
