"""Finds the header among titles, metadata and rows of units."""

from __future__ import annotations

import re
from dataclasses import dataclass

from titrant.core.errors import DataError
from titrant.data.cells import MISSING_WORDS, is_value
from titrant.data.grid import Grid

MOST_ROWS_ABOVE = 2000

_WITH_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(?!\d+\])(.*)\]|\s/\s(.+))", re.DOTALL)
_BASE_UNIT = (
    r"(?:[kmcdµμunM]?(?:s|m|L|l|g|mol|M|Pa|bar|V|A|W|J|S|Hz|eq|N)|K"
    r"|sec|min|h|hr|d|days?|[°º][CF]|deg ?[CF]"
    r"|C|%|rpm|ppm|psi|pH|1|-|hh:mm(?::ss)?|mm:ss|unit|units|seconds|minutes|hours)(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"\(.*\)|\[.*\]|{_BASE_UNIT}(?:[/·* ]{_BASE_UNIT})*|")


@dataclass
class Header:
    row: int | None
    first_data_row: int
    headings: list[str]
    units: list[str]


def split_unit(heading: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(heading)
    return (found[1], (found[2] or found[3] or found[4] or "").strip()) if found else (heading, "")


def _values_in(row: list[str]) -> set[int]:
    if row and row[0].lstrip().startswith("#") and row[0].casefold() not in MISSING_WORDS:
        return set()
    return {column for column, cell in enumerate(row) if is_value(cell)}


def _filled(row: list[str]) -> set[int]:
    return {column for column, cell in enumerate(row) if cell.strip()}


def _is_labelled_value(row: list[str]) -> bool:
    return (
        bool(row[0].strip())
        and not is_value(row[0])
        and row[0].strip().casefold() not in MISSING_WORDS
    )


def find_header(grid: Grid, line: int | None) -> Header:
    """The first row of text that names the values below it, unless those are only metadata."""
    rows = grid.rows[:MOST_ROWS_ABOVE]
    values = [_values_in(row) for row in rows]
    if line is not None:
        if line not in grid.lines[:MOST_ROWS_ABOVE]:
            raise DataError(f"line {line} does not begin a row, so it cannot be the header.")
        start = grid.lines.index(line)
        return _with_units(rows, start, start + 1 < len(rows) and _are_units(rows[start + 1]))
    data = [index for index, count in enumerate(values) if count]
    if not data:
        raise DataError(
            "it holds no rows of numbers." if any(map(_filled, rows)) else "it is empty."
        )

    candidates = []
    for previous, index in zip([-1, *data], data, strict=False):
        # A first column without a name is a row counter, as pandas and R write it.
        wanted = values[index] - {0} or values[index]
        covering = [
            i
            for i in range(previous + 1, index)
            if wanted <= _filled(rows[i])
            and len(_filled(rows[i])) >= min(2, len(_filled(rows[index])))
        ]
        if covering:
            candidates.append((covering, index))
    for number, (covering, first) in enumerate(candidates):
        end = candidates[number + 1][0][0] if number + 1 < len(candidates) else None
        if end is not None and all(_is_labelled_value(rows[i]) for i in data if first <= i < end):
            continue
        if not all(
            _is_labelled_value(rows[i]) or len(values[i]) < len(values[first])
            for i in data
            if i < first
        ):
            break
        start = covering[-1]
        if start - 1 in covering and _are_units(rows[start]):
            return _with_units(rows, start - 1, True)
        return _with_units(rows, start, start + 1 < first and _are_units(rows[start + 1]))

    first = next((i for i in data if not _is_labelled_value(rows[i])), data[0])
    if any(_filled(row) for row in rows[:first]):
        above = max(i for i in range(first) if _filled(rows[i]))
        raise DataError(
            f"line {grid.lines[first]} has {len(_filled(rows[first]))} cells, and line "
            f"{grid.lines[above]} above it "
            "does not name them all. Say which line is the header, with header; or if commas are "
            "decimals, give the delimiter."
        )
    width = max(_filled(rows[first])) + 1
    return Header(None, first, [f"column {number + 1}" for number in range(width)], [""] * width)


def _are_units(row: list[str]) -> bool:
    return (
        bool(_filled(row))
        and all(_UNIT.fullmatch(cell.strip()) for cell in row)
        and not _values_in(row)
    )


def _with_units(rows: list[list[str]], start: int, has_units: bool) -> Header:
    width = max(_filled(rows[start]), default=0) + 1
    cells = [" ".join(cell.split()) for cell in [*rows[start], ""][:width]]
    cells[0] = cells[0].lstrip("# ") or cells[0]
    # An apostrophe guards a name that a spreadsheet would run as a formula.
    headings = [
        re.sub(r"^'(?=[-=+@])", "", cell) or f"column {number + 1}"
        for number, cell in enumerate(cells)
    ]
    below = [*rows[start + 1], *[""] * width] if has_units else [""] * width
    units = [
        cell.strip().strip("()[]") or split_unit(heading)[1]
        for heading, cell in zip(headings, below, strict=False)
    ]
    return Header(start, start + 1 + has_units, headings, units)
