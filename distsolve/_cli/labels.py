"""The CSV files that ``--labels``, ``--coefficients`` and ``--predictions`` write."""

import re
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from storage.errors import InputError
from storage.staging import check_destination, file_objection, is_inside, staged
from storage.tables.ids import Ids

# Rows turned into Python numbers at once, which cost several times an array's memory.
BATCH_ROWS = 65_536
# What a spreadsheet would run, unless an apostrophe comes first. A negative number is harmless.
FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)(\s*[-=+@＝＋－＠]|[\t\r\n])")
# Some spreadsheets split at semicolons and tabs, and Excel takes a file that starts ID for SYLK.
NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|\AID')


def csv_outputs(args: Namespace) -> dict[str, str]:
    """The files asked for, by their flags."""
    paths = {name: getattr(args, name, None) for name in ("labels", "coefficients", "predictions")}
    return {f"--{name}": path for name, path in paths.items() if path is not None}


def check_labels(
    path: str | None, out: str, overwrite: bool, inputs: Sequence[str] = (), flag: str = "--labels"
) -> None:
    if path is None:
        return
    for other in (out, *inputs):
        if is_inside(path, other):
            raise InputError(f"{flag} {path} would be written over or inside {other}")
    check_destination(path, overwrite, file_objection)


def write_labels(
    path: str, names: Sequence[str], columns: Sequence[Any], overwrite: bool, ids: Ids | None = None
) -> None:
    """One row for each point: its ids if it has any, then its values in arrays of 1 or 2 axes."""
    count = len(columns[0])
    batches: Iterable[list[list[str]]] = ids or ([] for _ in range(0, count, BATCH_ROWS))
    titles = [f"input_{name}" if name in names else name for name in (ids.names if ids else ())]
    # Excel reads UTF-8 only after a byte order mark, which other programs are better without.
    encoding = "utf-8-sig" if ids and not ids.is_ascii else "utf-8"
    with (
        staged(path, overwrite, file_objection) as new,
        new.open("w", encoding=encoding, errors="replace", newline="") as file,
    ):
        file.write(",".join(map(_field, [*titles, *names])) + "\n")
        start = 0
        for texts in batches:
            stop = start + (len(texts[0]) if texts else BATCH_ROWS)
            fields: list[Iterable[str]] = [map(_field, column) for column in texts]
            for block in (np.asarray(column[start:stop]) for column in columns):
                show: Callable[[Any], str] = _field if block.dtype == object else str
                fields += [map(show, values) for values in np.atleast_2d(block.T).tolist()]
            lines = fields[0] if len(fields) == 1 else map(",".join, zip(*fields, strict=True))
            file.write("\n".join([*lines, ""]))
            start = stop


def _field(text: str) -> str:
    if text.isdecimal():
        return text
    if FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if NEEDS_QUOTES.search(text) else text
