"""Tables whose columns are arrays: data frames, Parquet, NumPy records and xarray's variables."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.errors import InputError
from storage.tables.cells import MISSING, Notation
from storage.tables.columns import describe_column
from storage.tables.roles import Watch, assign_roles
from storage.tables.table import Batch, TableOptions, sample_size

# Bool, signed, unsigned and floating: what converts to float64 with its meaning kept.
REAL_KINDS = "biuf"
# Cells read at once, some of which become Python objects.
BATCH_CELLS = 400_000


@dataclass(frozen=True)
class Frame:
    """``read(columns, size)`` gives those columns, in runs of at most `size` rows."""

    subject: object
    names: Sequence[str]
    read: Callable[[Sequence[int], int], Iterator[list[NDArray]]]
    index: Collection[int] = ()


def from_arrays(
    subject: object, names: Sequence[str], arrays: Sequence[Any], index: Collection[int] = ()
) -> Frame:
    def read(columns: Sequence[int], size: int) -> Iterator[list[NDArray]]:
        for start in range(0, len(arrays[0]), size):
            yield [np.asarray(arrays[i][start : start + size]) for i in columns]

    return Frame(subject, names, read, index)


def from_data_frame(frame: Any) -> Frame:
    """From pandas, dask, Polars or Arrow."""
    if hasattr(frame, "compute"):
        frame = frame.compute()
    keys = list(getattr(frame, "column_names", frame.columns))
    if not keys:
        raise InputError("points is empty: the data frame has no columns")
    arrays = [
        np.asarray(frame.iloc[:, i] if hasattr(frame, "iloc") else frame[key])
        for i, key in enumerate(keys)
    ]
    return from_arrays("the data frame", [str(key) for key in keys], arrays)


def read_frame(frame: Frame, options: TableOptions) -> Iterator[Batch]:
    """The rows in batches, of which a table with no rows has none."""
    width = len(frame.names)
    head = next(frame.read(range(width), sample_size(width)), None) if width else None
    if head is None:
        return
    roles = assign_roles(frame.subject, frame.names, [*map(as_text, head)], options, frame.index)
    watch = Watch(frame.subject, roles)
    ids = roles.ids if options.keep_ids else ()
    wanted = sorted({*roles.used, *ids, *watch.counts})
    notation = Notation(options.decimal or ".", grouped=options.decimal is not None)
    count = 0
    for run in frame.read(wanted, max(BATCH_CELLS // max(len(wanted), 8), 1000)):
        arrays = dict(zip(wanted, run, strict=True))
        values = np.empty((len(run[0]), len(roles.used)))
        for k, i in enumerate(roles.used):
            place = f"{frame.subject}: ", describe_column(i, frame.names)
            values[:, k] = _numbers(arrays[i], notation, place, count)
        for i in watch.counts:
            watch.see(i, arrays[i].tolist())
        yield Batch(roles, values, [as_text(arrays[i]) for i in ids])
        count += len(values)
    watch.finish()


def as_text(array: NDArray) -> list[str]:
    """Each value as a text file would have it."""
    if array.dtype.kind in "Mm":
        return array.astype(str).tolist()
    return [
        "" if item is None else item.decode(errors="replace") if type(item) is bytes else str(item)
        for item in array.tolist()
    ]


def _numbers(array: NDArray, notation: Notation, place: tuple[str, str], first: int) -> NDArray:
    def refusal(row: int, fault: str) -> InputError:
        return InputError(f"{place[0]}{fault} at row {first + row}, {place[1]}")

    if array.dtype.kind not in REAL_KINDS:
        cells = [cell.strip() for cell in as_text(array)]
        array = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                array[row] = np.nan if MISSING.fullmatch(cell) else notation.number(cell)
            except ValueError:
                raise refusal(row, str(notation.fault(cell))) from None
    if not (finite := np.isfinite(array)).all():
        row = int(finite.argmin())
        raise refusal(row, "a missing value or NaN" if np.isnan(array[row]) else "infinity")
    return array
