"""Choosing columns by name or index, and naming them in messages."""

from collections.abc import Sequence
from numbers import Integral

from storage.errors import InputError

Columns = Sequence[str | int] | str | int | None


def requested(columns: Columns) -> list[str | int] | None:
    """Return the choice as a list, or None for all columns."""
    if columns is None:
        return None
    return [columns] if isinstance(columns, str | int) else list(columns)


def select_columns(columns: Columns, names: Sequence[str] | None, width: int) -> list[int]:
    """Return the indices chosen. Digits that are no column's name are an index, from 0."""
    choice = requested(columns)
    if choice is None:
        return list(range(width))
    indices = [_index(column, names, width) for column in choice]
    if not indices:
        raise InputError("no columns were chosen")
    if len(set(indices)) < len(indices):
        raise InputError(f"a column is chosen twice in {choice}")
    return indices


def describe_column(index: int, names: Sequence[str] | None) -> str:
    return f"column {index}" + (f" ({names[index]!r})" if names else "")


def _index(column: str | int, names: Sequence[str] | None, width: int) -> int:
    if isinstance(column, str) and names and column in names:
        if names.count(column) > 1:
            raise InputError(f"several columns are named {column!r}; choose by index")
        return names.index(column)
    if isinstance(column, Integral) or (isinstance(column, str) and column.isdecimal()):
        if not 0 <= int(column) < width:
            raise InputError(f"there is no column {column}: indices run from 0 to {width - 1}")
        return int(column)
    known = f"the columns are {', '.join(names)}" if names else "the columns have no names"
    raise InputError(f"there is no column {column!r}: {known}")
