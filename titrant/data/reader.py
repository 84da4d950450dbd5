"""`read_table`: files as labs save them. What cannot be read for certain is refused."""

from __future__ import annotations

import gc
import operator
import re
from collections.abc import Sequence

import numpy as np

from titrant.core.errors import DataError, listing
from titrant.core.files import PathLike, read_bytes
from titrant.data.cells import MISSING, NUMBER, TEXT, TIME, Ambiguous, Column, is_value
from titrant.data.clock import UnclearTime, elapsed, read_stamps
from titrant.data.grid import MOST_CELLS, MOST_COLUMNS, Grid, read_grid
from titrant.data.headers import Header, find_header
from titrant.data.table import Skipped, Table

MOST_BYTES = 200_000_000

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|mean|average|avg|min|max|std|stdev)\W*", re.IGNORECASE
)
_CHOICES = {"decimal": (".", ","), "dates": ("dmy", "mdy", "ymd"), "clock": ("hh:mm", "mm:ss")}


def read_table(
    path: PathLike,
    *,
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dates: str | None = None,
    clock: str | None = None,
    missing: Sequence[str] = (),
) -> Table:
    """Read the delimited text or .xlsx workbook at `path`. Times become seconds since the first
    row.

    The rest is needed only where an error asks for it: the `sheet`, the line of the `header`, the
    `delimiter`, the `decimal` mark, the `encoding`, the order of `dates` ("dmy" or "mdy"), what a
    short `clock` means ("hh:mm" or "mm:ss"), and further words for a `missing` value.
    """
    for name, value in (("decimal", decimal), ("dates", dates), ("clock", clock)):
        if value is not None and value not in _CHOICES[name]:
            raise DataError(f"{name} is one of {_CHOICES[name]}, not {value!r}.")
    content, collecting = read_bytes(path, MOST_BYTES), gc.isenabled()
    # Millions of new lists would set off the collector again and again, for nothing.
    gc.disable()
    try:
        grid = read_grid(content, encoding, delimiter, sheet)
        words = {
            str(word).strip().casefold()
            for word in ([missing] if isinstance(missing, str) else missing)
        }
        return _Body(grid, find_header(grid, header)).table(str(path), decimal, dates, clock, words)
    except DataError as error:
        raise type(error)(f"Cannot read '{path}': {error}") from None
    finally:
        if collecting:
            gc.enable()


def _seem_days(heading: str, values: np.ndarray) -> bool:
    """A spreadsheet's dates of this century, shown as plain numbers; or a share of a day."""
    is_serial = (
        np.nanmin(values) > 36_500 and np.nanmax(values) < 73_000 and bool(np.nansum(values % 1))
    )
    return "day fraction" in heading.lower() or (
        is_serial and bool(re.search("date|time|when", heading.lower()))
    )


class _Body:
    """The rows below the header, on their way to becoming columns."""

    def __init__(self, grid: Grid, header: Header):
        self.grid, self.header, self.width = grid, header, len(header.headings)
        self.rows, self.lines = (
            grid.rows[header.first_data_row :],
            np.array(grid.lines[header.first_data_row :]),
        )
        if self.width > MOST_COLUMNS or self.width * len(self.rows) > MOST_CELLS:
            raise DataError(
                f"it passes the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells."
            )
        above = grid.rows[: header.first_data_row if header.row is None else header.row]
        texts = [[cell.strip() for cell in row if cell.strip()] for row in above]
        self.skipped = [
            Skipped(line, "above the header", " ".join(cells))
            for line, cells in zip(grid.lines, texts, strict=False)
            if cells
        ]
        self.metadata = {
            cells[0].rstrip(":= "): " ".join(cells[1:]) for cells in texts if len(cells) > 1
        }
        self.remarks = grid.remarks + ["there is no header, so the columns are numbered"] * (
            header.row is None
        )
        self.lengths = np.fromiter(map(len, self.rows), int, len(self.rows))
        self.beyond = {}
        for row in np.flatnonzero(self.lengths != self.width).tolist():
            self.beyond[row] = [
                cell.strip() for cell in self.rows[row][self.width :] if cell.strip()
            ]
            self.rows[row] = [*self.rows[row], *[""] * self.width][: self.width]

    def refuse(self, row: int, column: int, reason: str) -> DataError:
        cell, heading = self.rows[row][column].strip()[:60], self.header.headings[column]
        return DataError(f"in line {self.lines[row]}, '{cell}' under '{heading}' {reason}.")

    def table(
        self,
        source: str,
        decimal: str | None,
        dates: str | None,
        clock: str | None,
        missing: set[str],
    ) -> Table:
        if not self.rows:
            raise DataError("it holds no rows of numbers.")
        columns = [Column(list(map(operator.itemgetter(j), self.rows))) for j in range(self.width)]
        shown, parsed = {mark for column in columns for mark in column.shown}, []
        for j, column in enumerate(columns):
            try:
                parsed.append(
                    column.parse(
                        decimal or column.decimal_mark(shown, self.grid.delimiter), missing
                    )
                )
            except Ambiguous as doubt:
                raise self.refuse(doubt.row, j, doubt.reason) from None
        values, kinds = (np.array(part) for part in zip(*parsed, strict=True))
        kept = np.flatnonzero(self._data_rows(kinds))
        if not kept.size:
            raise DataError("it holds no rows of numbers.")
        results: list[np.ndarray | str] = []
        for j in range(self.width):
            row_kinds = kinds[j, kept]
            counts = np.bincount(row_kinds, minlength=4)
            main = TIME if counts[TIME] > counts[NUMBER] else NUMBER
            odd = kept[(row_kinds != main) & (row_kinds != MISSING)]
            if counts[TEXT] > counts[main]:
                results.append(
                    f"line {self.lines[odd[0]]} holds '{self.rows[odd[0]][j].strip()[:40]}'"
                )
                self.remarks.append(
                    f"the column '{self.header.headings[j]}' holds text, and was left out"
                )
                continue
            if odd.size:
                wanted = "a time" if main == TIME else "a finite number"
                raise self.refuse(odd[0], j, f"is not {wanted}. Correct it, or name it in missing")
            if counts[MISSING]:
                where = listing(
                    map(str, self.lines[kept[row_kinds == MISSING]][:1000].tolist()), most=3
                ).split(", and")[0]
                self.remarks.append(
                    f"'{self.header.headings[j]}' lacks {counts[MISSING]:,} of its values, from "
                    f"line {where}"
                )
            results.append(values[j, kept])
            if counts[NUMBER] and _seem_days(self.header.headings[j], values[j, kept]):
                self.remarks.append(
                    f"'{self.header.headings[j]}' seems to count days, and was not turned into "
                    "seconds"
                )
        self._convert_times(results, kinds, kept, dates, clock)
        self.skipped.sort()
        return Table(
            source,
            self.header.headings,
            self.header.units,
            results,
            self.lines[kept],
            self.skipped,
            self.remarks,
            self.metadata,
        )

    def _data_rows(self, kinds: np.ndarray) -> np.ndarray:
        is_value_at = (kinds == NUMBER) | (kinds == TIME)
        numeric = is_value_at.sum(axis=1) >= (kinds == TEXT).sum(axis=1)
        keep = np.ones(len(self.rows), dtype=bool)
        doubtful = (
            ~is_value_at.any(axis=0) | (kinds[numeric] == TEXT).any(axis=0) | (kinds[0] == TEXT)
        )
        doubtful[[-1, *(row for row, cells in self.beyond.items() if cells)]] = True
        for row in np.flatnonzero(doubtful).tolist():
            cells = [cell.strip() for cell in self.rows[row]]
            if kind := self._why_skipped(row, cells, kinds[:, row], numeric):
                keep[row] = False
                self.skipped.append(
                    Skipped(int(self.lines[row]), kind, " ".join(filter(None, cells)))
                )
            elif any(map(is_value, extra := self.beyond.get(row, []))):
                raise DataError(
                    f"line {self.lines[row]} has {self.lengths[row]} cells, but the header names "
                    f"{self.width}. "
                    "A comma may stand for a decimal point, or a name may be missing."
                )
            elif extra:
                self.skipped.append(
                    Skipped(int(self.lines[row]), "a note beside the data", " ".join(extra))
                )
        return keep

    def _why_skipped(
        self, row: int, cells: list[str], kinds: np.ndarray, numeric: np.ndarray
    ) -> str:
        if not any(cells):
            return "an empty row"
        if kinds[0] == TEXT and (
            cells[0].startswith("#") or (numeric[0] and _SUMMARY.fullmatch(cells[0]))
        ):
            return "a note"
        if (
            row == len(self.rows) - 1
            and self.grid.is_cut_off
            and 1 <= self.lengths[row] < self.lengths[row - 1]
            and kinds[0] != TEXT
        ):
            return "a last line that is cut off"
        texts = np.flatnonzero(kinds == TEXT)
        if not texts.size:
            return ""
        if ((kinds == NUMBER) | (kinds == TIME)).any():
            # A time, a few words, and nothing in the other columns.
            is_stamped_note = (
                self.width > 2 and texts.tolist() == [1] and numeric[1] and not any(cells[2:])
            )
            return "a note" if is_stamped_note else ""
        heading = (
            []
            if self.header.row is None
            else [cell.strip() for cell in self.grid.rows[self.header.row]]
        )
        if cells == heading[: self.width]:
            return "a repeated header"
        if self.width == 1 and re.search(r"\d", cells[0]):
            return ""
        follows_gap = row > 0 and not any(cell.strip() for cell in self.rows[row - 1])
        names_all = texts.size > 1 and (kinds[numeric] == TEXT).all()
        if names_all and (follows_gap or set(cells) & set(heading) - {""}):
            raise DataError(
                f"line {self.lines[row]} seems to head a second table. Keep each table in a file "
                "of its own; if it is a note, start it with #."
            )
        return "a note"

    def _convert_times(
        self,
        results: list[np.ndarray | str],
        kinds: np.ndarray,
        kept: np.ndarray,
        dates: str | None,
        clock: str | None,
    ) -> None:
        stamps, present = {}, kinds[:, kept] == TIME
        for j, result in enumerate(results):
            if isinstance(result, str) or not present[j].any():
                continue
            rows, heading = kept[present[j]], f"{self.header.headings[j]} {self.header.units[j]}"
            try:
                stamps[j] = read_stamps(
                    [self.rows[row][j] for row in rows.tolist()], heading, dates, clock
                )
            except UnclearTime as doubt:
                raise self.refuse(rows[doubt.row], j, doubt.reason) from None
        day_columns = [j for j, stamp in stamps.items() if stamp.seconds is None]
        for j, stamp in stamps.items():
            # A column of dates belongs with the column of clock times beside it.
            beside = next(
                (k for k in day_columns if abs(k - j) == 1 and (present[k] == present[j]).all()),
                None,
            )
            seconds, midnights = elapsed(stamp, None if beside is None else stamps[beside].days)
            results[j] = np.full(kept.size, np.nan)
            np.put(results[j], np.flatnonzero(present[j]), seconds)  # type: ignore[arg-type]
            self.header.units[j] = "s"
            first = self.rows[kept[present[j]][0]][j].strip()
            passing = f", passing midnight {midnights} time(s)" * bool(midnights)
            self.remarks.append(f"'{self.header.headings[j]}' is in seconds since {first}{passing}")
