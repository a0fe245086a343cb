"""The known types that ``--types`` reads.

The readers of points do not serve: they would split a lone column of "T cell" at its spaces.
"""

import csv
from pathlib import Path
from sys import intern

from storage.errors import InputError
from storage.tables.columns import select_columns
from storage.tables.formats import Format, format_of
from storage.tables.lines import open_text


def read_types(source: str, column: str | None) -> list[str]:
    """A column under a line of names, by default the last. An empty cell is an unknown type."""
    path = Path(source)
    try:
        if path.is_dir() or format_of(path) is not Format.TEXT:
            raise InputError(f"--types must be CSV or TSV text, and {path} is not")
        with open_text(path, None) as file:
            delimiter = max(",\t;", key=(header := file.readline()).count)
            if not (names := next(csv.reader([header], delimiter=delimiter))):
                raise InputError(f"{path} must start with a line of names")
            [place] = select_columns([column or len(names) - 1], names, len(names))
            rows = csv.reader(file, delimiter=delimiter)
            return [intern(row[place].strip()) if place < len(row) else "" for row in rows]
    except (OSError, EOFError, csv.Error) as error:
        raise InputError(f"cannot read {path}: {error}") from error
