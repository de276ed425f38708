"""What `values.presenting` calls."""

from collections.abc import Iterable
from typing import Any

from pbranch.formats.frames import giving, to_arrow
from pbranch.values.diff import Diff
from pbranch.values.schema import Schema


def diff_as_arrow(diff: Diff, schemas: Iterable[Schema]) -> Any:
    return to_arrow.whole(giving.of_diff(diff, schemas))


def diff_as_pandas(diff: Diff, schemas: Iterable[Schema]) -> Any:
    return giving.to_pandas(giving.of_diff(diff, schemas))
