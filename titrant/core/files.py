"""Writes files whole or not at all, and reads them within a limit."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from titrant.core.errors import DataError

PathLike = str | os.PathLike[str]

MOST_BYTES = 250_000_000


def check_folder(folder: Path) -> None:
    """Fails before long work, if a file stands where its results are to go."""
    if any(os.path.isfile(place) for place in (folder, *folder.parents)):  # noqa: PTH113
        raise DataError(f"Cannot write '{folder}': a file is in the way.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft beside `path`, which takes its place only if the block succeeds."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise DataError(f"Cannot write '{path}': it exists, and is not a plain file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(target)
    except OSError as error:
        reason = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
        raise DataError(f"Cannot write '{path}': {reason}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> Path:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
    return Path(path)


def write_csv(path: PathLike, columns: Mapping[str, np.ndarray]) -> Path:
    """Write columns of numbers, each with the digits that read back exactly."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        _write_rows(file, columns)
    return Path(path)


def csv_text(columns: Mapping[str, np.ndarray]) -> str:
    _write_rows(text := io.StringIO(), columns)
    return text.getvalue()


def _write_rows(file: TextIO, columns: Mapping[str, np.ndarray]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    writer.writerows(zip(*(np.asarray(c).tolist() for c in columns.values()), strict=True))


def _as_text(header: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    formula = header.lstrip().startswith(("=", "+", "-", "@")) or header.startswith(("\t", "\r"))
    return f"'{header}" if formula else header


def read_bytes(path: PathLike, most: int = MOST_BYTES) -> bytes:
    try:
        if not Path(path).is_file():
            raise DataError(f"There is no file '{path}'.")
        if (size := Path(path).stat().st_size) > most:
            raise DataError(
                f"'{path}' has {size / 1e6:,.0f} MB; the limit is {most / 1e6:,.0f} MB."
            )
        return Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read '{path}': {error.strerror}.") from None


def read_json(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """A stored file of ours, which names its format and version."""

    def refuse(constant: str) -> None:
        raise ValueError(f"{constant} is not a number")

    content = read_bytes(path)
    try:
        data = json.loads(content, parse_constant=refuse)
    except (ValueError, RecursionError) as error:
        raise DataError(f"'{path}' is not valid JSON: {error}.") from None
    if not isinstance(data, dict) or data.get("format") != kind:
        raise DataError(f"'{path}' is not a {kind} file.")
    if type(data.get("version")) is not int or not 1 <= data["version"] <= newest:
        raise DataError(
            f"'{path}' has version {data.get('version')!r}, and this titrant reads up to {newest}. "
            "Upgrade titrant."
        )
    return data
