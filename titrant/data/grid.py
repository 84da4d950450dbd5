"""From the bytes of a text file or a workbook to rows of text cells."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from typing import Any

from titrant.core.errors import DataError, UnknownColumnError, suggestion
from titrant.data.cells import is_value

MOST_CELLS = 30_000_000
MOST_COLUMNS = 20_000
MOST_UNZIPPED_BYTES = 400_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass
class Grid:
    rows: list[list[str]]
    lines: list[int] | range
    """The line of the file, or the row of the sheet, where each row begins."""
    delimiter: str = ""
    is_cut_off: bool = False
    """Whether the last line has no end."""
    remarks: list[str] = field(default_factory=list)


def read_grid(
    content: bytes, encoding: str | None, delimiter: str | None, sheet: str | None
) -> Grid:
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("it is an old binary or a locked Excel workbook. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise DataError("it is text, so it has no sheets.")
    text, remarks = _decoded(content, encoding)
    if re.match(r"\s*<(\?xml|html|!doctype|table)", text, re.IGNORECASE):
        raise DataError("it is HTML or XML. Save it as .xlsx or CSV.")
    stated = re.match(r'"?sep=(.)"?[\r\n]', text)
    delimiter = delimiter or (stated[1] if stated else _find_delimiter(text))
    if len(delimiter) != 1 or delimiter in '\r\n"':
        raise DataError(f"the delimiter must be one character, not {delimiter!r}.")
    if text.count(delimiter) * (delimiter != " ") + text.count("\n") > MOST_CELLS:
        raise DataError(f"it passes the limit of {MOST_CELLS:,} cells.")
    rows, lines = _split(text, delimiter)
    return Grid(rows, lines, delimiter, not text.endswith(("\n", "\r")), remarks)


def _decoded(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), None
    )
    head, remarks = content[:4000], []
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"there is no encoding '{encoding}'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise DataError(
                f"byte {error.start:,} is not valid {encoding}; the file may be cut off."
            ) from None
        # Digits are the same in every Windows code page, so only names can come out wrong.
        text = content.decode("cp1252", errors="replace")
        remarks.append(
            "not UTF-8, so read as Windows-1252; if a name looks wrong, give the encoding"
        )
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise DataError(
            f"line {text.count(chr(10), 0, text.index(chr(0))) + 1} holds binary data, not text."
        )
    return text, remarks


def _lines_of(text: str, delimiter: str) -> Any:
    lines = io.StringIO(text, newline=None)
    return (line.strip() for line in lines) if delimiter == " " else lines


def _find_delimiter(text: str) -> str:
    """Commas come late, because they also stand in numbers, and spaces last of all."""
    lines = [line for line in text[-100_000:].splitlines()[-300:] if re.search(r"\d", line)]
    splitting = {}
    for candidate in "\t;|, ":
        rows = (
            next(
                csv.reader([line.strip(" ")[:10_000]], delimiter=candidate, skipinitialspace=True),
                [],
            )
            for line in lines
        )
        counts = [sum(map(is_value, row)) for row in rows if len(row) > 1]
        splitting[candidate] = sum(count > 0 for count in counts)
    whole = sum(map(is_value, lines))
    best = max(splitting[candidate] for candidate in "\t;|,")
    if best:
        return next(candidate for candidate in "\t;|," if 2 * splitting[candidate] > best)
    return " " if splitting[" "] > whole else ","


def _split(text: str, delimiter: str) -> tuple[list[list[str]], list[int] | range]:
    def reader(source: Any) -> Any:
        return csv.reader(source, delimiter=delimiter, skipinitialspace=True)

    source = reader(_lines_of(text, delimiter))
    rows: list[list[str]] = []
    lines = [1]
    try:
        if '"' not in text:
            rows = list(source)
            return rows, range(1, len(rows) + 1)
        for row in source:
            # A stray quote in a note would swallow the rows below it.
            inner = (
                (line for cell in row for line in cell.split("\n")[1:])
                if source.line_num > lines[-1]
                else ()
            )
            if any(sum(map(is_value, line.split(delimiter))) > 1 for line in inner):
                raise csv.Error("a quote is opened and not closed")
            rows.append(row)
            lines.append(source.line_num + 1)
    except csv.Error as error:
        raise DataError(
            f"line {lines[-1] if rows else source.line_num} cannot be split into cells: {error}."
        ) from None
    return rows, lines[:-1]


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a thousand.
        return f"{value:.16e}"
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)


def _workbook(content: bytes, sheet: str | None) -> Grid:
    try:
        import openpyxl
    except ImportError:
        raise DataError("reading .xlsx needs openpyxl: pip install openpyxl") from None
    try:
        if (
            sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > MOST_UNZIPPED_BYTES
        ):
            raise DataError(f"unpacked, it passes the limit of {MOST_UNZIPPED_BYTES / 1e6:.0f} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            if sheet is not None and sheet not in pages:
                raise UnknownColumnError(f"it has no sheet '{sheet}'. {suggestion(sheet, pages)}")
            grids = {
                name: _sheet_rows(page) for name, page in pages.items() if sheet in (None, name)
            }
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise DataError(f"it is not a whole .xlsx workbook ({type(error).__name__}).") from None
    tables = [
        name
        for name, rows in grids.items()
        if sum(sum(map(is_value, row)) > 0 for row in rows[-500:]) > 1
    ]
    if len(tables) > 1:
        raise DataError(
            f"the sheets {', '.join(map(repr, tables))} all hold numbers. Say which, with sheet."
        )
    chosen = (tables or list(grids))[0]
    remarks = [
        f"sheet '{name}' holds no table, and was passed over" for name in grids if name != chosen
    ]
    return Grid(grids[chosen], range(1, len(grids[chosen]) + 1), remarks=remarks)


def _sheet_rows(page: Any) -> list[list[str]]:
    page.reset_dimensions()
    rows, cells = [], 0
    for row in page.iter_rows(values_only=True):
        rows.append(list(map(_cell_text, row)))
        cells += len(row) + 1
        if cells > MOST_CELLS:
            raise DataError(f"it passes the limit of {MOST_CELLS:,} cells.")
    while rows and not any(rows[-1]):
        rows.pop()
    return rows
