"""Estimating memory, so that work on large tables can keep to a bound."""


def footprint(cells: object) -> int:
    """Estimate how many bytes of memory a cell takes, or a tuple of cells, which may be nested."""
    size = 56
    for cell in cells if type(cells) is tuple else (cells,):
        kind = type(cell)
        if kind is str or kind is bytes:
            size += 56 + len(cell)
        else:
            size += footprint(cell) if kind is tuple else 36
    return size
