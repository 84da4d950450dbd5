"""Columns of numbers, found by forgiving names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from titrant.core.errors import DataError, UnknownColumnError, listing, quoted, suggestion
from titrant.data.headers import split_unit


class Skipped(NamedTuple):
    line: int
    kind: str
    text: str


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", "", name).casefold()


@dataclass(eq=False, repr=False)
class Table(Mapping[str, np.ndarray]):
    """`table["name"]` is a float array, with NaN where a cell is empty.

    A name may leave out the unit, and differ in case and spaces, as long as only one column fits.
    """

    source: str
    headings: list[str]
    _units: list[str]
    _columns: list[np.ndarray | str]
    """For a column of text, why it has no numbers."""
    lines: np.ndarray
    """The line of the file that each row came from."""
    skipped: list[Skipped] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    """What was assumed or converted."""
    metadata: dict[str, str] = field(default_factory=dict)
    """The rows above the header that give a name and a value."""

    @property
    def names(self) -> list[str]:
        """The numeric columns, without their units where that leaves them distinct."""
        bare = [split_unit(heading)[0] for heading in self.headings]
        counts = Counter(bare)
        return [
            name if counts[name] == 1 else heading
            for name, heading, column in zip(bare, self.headings, self._columns, strict=True)
            if not isinstance(column, str)
        ]

    def unit(self, name: str) -> str:
        """The unit that the file gives for the column `name`. Nothing is converted."""
        return self._units[self._find(name)]

    def __getitem__(self, name: str) -> np.ndarray:
        column = self._columns[self._find(name)]
        if isinstance(column, str):
            raise DataError(f"In '{self.source}', the column '{name}' is not numeric: {column}.")
        return column

    def __contains__(self, name: object) -> bool:
        return bool(self._matches(str(name)))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def report(self) -> list[str]:
        """What was skipped and assumed, in words."""
        kinds = dict.fromkeys(entry.kind for entry in self.skipped)
        skipped = [
            f"skipped {kind}: "
            + listing(
                f"line {e.line}" + f" ({e.text[:40]})" * bool(e.text)
                for e in self.skipped
                if e.kind == kind
            )
            for kind in kinds
        ]
        return skipped + self.remarks

    def __repr__(self) -> str:
        return "\n  ".join(
            [
                f"{self.source}: {self.lines.size:,} rows of {quoted(self.names, most=20)}",
                *self.report(),
            ]
        )

    def _matches(self, name: str) -> list[int]:
        bare = [split_unit(heading)[0] for heading in self.headings]
        for spelling in (str.strip, _plain):
            for candidates in (self.headings, bare):
                if found := [
                    i
                    for i, candidate in enumerate(candidates)
                    if spelling(candidate) == spelling(name)
                ]:
                    return found
        return []

    def _find(self, name: str) -> int:
        found = self._matches(str(name))
        if not found:
            raise UnknownColumnError(
                f"'{self.source}' has no column '{name}'. {suggestion(name, self.names)}"
            )
        if len(found) > 1:
            which = " and ".join(f"{i + 1} ('{self.headings[i]}')" for i in found)
            raise DataError(
                f"In '{self.source}', '{name}' could be the columns {which}. Spell it in full, or "
                "rename one."
            )
        return found[0]
