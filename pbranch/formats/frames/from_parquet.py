"""Reading a Parquet file, or a folder of them, as one sheet."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from pbranch.errors import InputError
from pbranch.formats.folders import Part
from pbranch.formats.frames import partitions
from pbranch.formats.frames.pandas_metadata import PandasLayout
from pbranch.formats.frames.parquet_file import ParquetFile
from pbranch.formats.frames.typed_sheet import Values, sheet_of
from pbranch.formats.sheets.sheet import Sheet, listed
from pbranch.formats.signatures import as_input_error


def read(parts: Sequence[Part], note: Callable[[str], None], wanted: Collection[str]) -> Sheet:
    """Read the parts in order, with the columns of all of them. `wanted` is as for `PandasLayout`.

    A first pass reads only the footers, to find the columns. One part at a time is open.
    """
    note = cache(note)  # most notices hold for every part

    @contextmanager
    def opened(part: Part) -> Iterator[tuple[ParquetFile, PandasLayout]]:
        with part.open() as stream, _naming(part):
            file = ParquetFile(stream)
            yield file, PandasLayout(file.schema, lambda: file.rows, note, wanted)

    headers, partition_texts = [], []
    for part in parts:
        with opened(part) as (_, layout):
            headers.append(layout.names)
            texts = partitions.texts_in(part.folders)
            partition_texts.append({n: texts[n] for n in texts if n not in layout.names})
    partition_types = {
        name: partitions.inferred_type(texts.get(name) for texts in partition_texts)
        for name in dict.fromkeys(name for texts in partition_texts for name in texts)
    }
    if partition_types:
        note(f"took {listed(list(partition_types))} from the names of the folders")
    names = list(dict.fromkeys(name for some in [*headers, partition_types] for name in some))
    _compare_columns(parts, [[*h, *texts] for h, texts in zip(headers, partition_texts)], note)

    def batches() -> Iterator[Values]:
        for part, texts in zip(parts, partition_texts):
            with opened(part) as (file, layout):
                with as_input_error("the name of a folder does not fit the type of its column"):
                    constants = {
                        n: partitions.value_of(
                            text, partition_types[n], layout.described.get(n, {})
                        )
                        for n, text in texts.items()
                    }
                yield from _part_batches(file, layout, names, constants)

    return sheet_of(names, batches())


def _compare_columns(
    parts: Sequence[Part], columns: Sequence[list[str]], note: Callable[[str], None]
) -> None:
    """Check that the parts form one table: some part must have all the columns of the others.

    Parts may lack columns, as happens when columns are added over time. That gets a notice.
    """
    widest, every = max(zip(parts, columns), key=lambda pair: len(pair[1]))
    narrower = None
    for part, own in zip(parts, columns):
        if extra := sorted(set(own) - set(every)):
            raise InputError(
                f"the parts may not be one table, as {part.name} has {listed(extra)} and"
                f" {widest.name} has other columns: import each by itself"
            )
        if narrower is None and (lacking := sorted(set(every) - set(own))):
            narrower = f"{part.name} has no {listed(lacking)}"
    if narrower:
        note(f"{narrower}: a column that a part lacks is NULL there")


def _part_batches(
    file: ParquetFile, layout: PandasLayout, names: Sequence[str], constants: dict[str, object]
) -> Iterator[Values]:
    """Yield the batches of one part, with the columns `names`.

    A column that the part lacks is filled with its partition value from `constants`, or with NULL.
    """
    done = 0
    for stored in file.batches(layout.fields):
        size = max(map(len, stored), default=0)
        own = dict(zip(layout.names, layout.arranged(stored, done)))
        yield [own[name] if name in own else [constants.get(name)] * size for name in names]
        done += size


@contextmanager
def _naming(part: Part) -> Iterator[None]:
    """Put the part's name in front of the message of any input error raised in the block."""
    try:
        yield
    except InputError as error:
        if not part.name:
            raise
        raise InputError(f"{part.name}: {error}") from None
