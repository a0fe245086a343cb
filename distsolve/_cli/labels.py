"""The CSV file that ``--labels`` writes."""

import csv
from collections.abc import Sequence
from typing import Any

from storage.errors import InputError
from storage.staging import absolute, check_destination, file_objection, staged

# Rows turned into Python numbers at once, which cost several times an array's memory.
BATCH_ROWS = 65_536


def check_labels(path: str | None, out: str, overwrite: bool, inputs: Sequence[str] = ()) -> None:
    if path is None:
        return
    for other in (out, *inputs):
        if absolute(path).is_relative_to(absolute(other)):
            raise InputError(f"--labels {path} would be written over or inside {other}")
    check_destination(path, overwrite, file_objection)


def write_labels(path: str, names: Sequence[str], columns: Sequence[Any], overwrite: bool) -> None:
    with staged(path, overwrite, file_objection) as new, new.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(names)
        for start in range(0, len(columns[0]), BATCH_ROWS):
            batch = [column[start : start + BATCH_ROWS].tolist() for column in columns]
            writer.writerows(zip(*batch, strict=True))
