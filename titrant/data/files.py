"""Writes files whole or not at all."""

from __future__ import annotations

import contextlib
import csv
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from titrant.equations.errors import DataError

PathLike = str | os.PathLike[str]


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
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        writer.writerows(zip(*(np.asarray(c).tolist() for c in columns.values()), strict=True))
    return Path(path)


def _as_text(header: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    formula = header.lstrip().startswith(("=", "+", "-", "@")) or header.startswith(("\t", "\r"))
    return f"'{header}" if formula else header
