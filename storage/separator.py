"""Finding what separates the fields of delimited text."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from storage.cells import NUMBER, Kind, kind_of
from storage.errors import InputError
from storage.lines import split
from storage.tables import TableOptions

# Commas come last because they also turn up inside the fields of the others.
DELIMITERS = "\t;|,"
# The line by which a file tells Excel its separator.
DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def find_delimiter(path: Path, lines: Sequence[str], options: TableOptions) -> str | None:
    """The mark that cuts most lines alike, and then yields most digits. None is white space."""
    decimal = options.decimal
    marks: list[str | None] = [
        mark
        for mark in DELIMITERS
        if any(mark in line for line in lines) and usual_width(_rows(lines, mark)) > 1
    ]
    if not marks:
        return None
    if _may_be_spaced(lines, decimal):
        marks.insert(len(marks) - (decimal == "," == marks[-1]), None)
    best = max(marks, key=lambda mark: _merit(_rows(lines, mark)))
    if best is None and decimal is None and usual_width(_rows(lines, None)) == 1:
        if not options.flags or "," in lines[0] or not all("," in line for line in lines[1:]):
            return marks[0]
        raise InputError(
            f"{path}: {lines[-1].strip()!r} may be two numbers, or one with a decimal comma; "
            "name every column in the header, or give --decimal"
        )
    return best


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest number of fields among the rows that hold a number, or else among all."""
    everywhere = Counter(map(len, rows))
    data = Counter(len(row) for row in rows if any(kind_of(cell) is Kind.NUMBER for cell in row))
    return max(everywhere, key=lambda width: (data[width], everywhere[width]))


def _rows(lines: Sequence[str], mark: str | None) -> list[list[str]]:
    return [split(line, mark) for line in lines]


def _merit(rows: list[list[str]]) -> tuple[int, int]:
    width = usual_width(rows)
    alike = [row for row in rows if len(row) == width]
    return len(alike), sum(len(cell) + 1 for row in alike for cell in row if _is_number(cell))


def _may_be_spaced(lines: Sequence[str], decimal: str | None) -> bool:
    """Whether the marks may be only decimal commas, or tabs that line numbers up."""
    rows = _rows(lines[len(lines) // 2 :], None)
    marked = [cell for row in rows for cell in row if "\t" in lines[-1] or set(cell) & set(";|,")]
    return all(NUMBER[decimal].fullmatch(cell) if decimal else _is_number(cell) for cell in marked)


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())
