"""Reads a column of clock times or dates as seconds."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

DAY = 86_400.0

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
_CLOCK = r"(\d{1,5}):([0-5]\d)(?::([0-5]\d|60))?(?:[.,](\d+))? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?"
STAMP = re.compile(rf"(?=\w)({_DATE})?(?:(?:^|,? +|t){_CLOCK})?", re.IGNORECASE)


@dataclass
class UnclearTime(Exception):
    row: int
    reason: str


@dataclass
class Stamps:
    """Days and seconds of the day. Either is None if the column does not give it."""

    days: np.ndarray | None
    seconds: np.ndarray | None


def read_stamps(cells: Sequence[str], heading: str, dates: str | None, clock: str | None) -> Stamps:
    parts = [found.groups("") for cell in cells if (found := STAMP.fullmatch(cell.strip()))]
    date, first, second, third, fraction, half, zone = zip(*parts, strict=True)
    if any(date) and not all(date):
        raise UnclearTime(date.index(""), "has no date, unlike others in its column")
    days = _days(date, dates) if date[0] else None
    if not any(first):
        return Stamps(days, None)
    a, b, c = (
        np.array([text or "0" for text in field], dtype=float) for field in (first, second, third)
    )
    rest = np.array([f"0.{text}" for text in fraction], dtype=float) if any(fraction) else 0.0
    short = np.array([bool(text) and not more for text, more in zip(first, third, strict=True)])
    if any(half):
        a = np.where(
            [text.lower() == "pm" for text in half],
            a % 12 + 12,
            np.where(list(map(bool, half)), a % 12, a),
        )
    seconds = 3600 * a + 60 * b + c + rest
    if short.any() and not (days is not None or any(half)):
        stated = clock or next(
            (form for form in ("mm:ss", "hh:mm") if form in heading.lower()), None
        )
        stated = stated or (
            "mm:ss"
            if any(text and flag for text, flag in zip(fraction, short, strict=True))
            else None
        )
        if stated is None:
            raise UnclearTime(int(short.argmax()), "could be hh:mm or mm:ss. Say which, with clock")
        seconds = np.where(short & (stated == "mm:ss"), 60 * a + b + rest, seconds)
    if any(zone):
        offsets = {
            text: 0
            if text[:1] not in ("+", "-")
            else int(text[0] + "1") * (3600 * int(text[1:3]) + 60 * int(text[-2:]))
            for text in set(zone)
        }
        seconds = seconds - np.array([offsets[text] for text in zone])
    return Stamps(days, seconds)


def _day(text: str, order: str) -> int:
    fields = re.findall(r"\d+|[a-z]+", text.lower())
    named = next((field for field in fields if field.isalpha()), None)
    numbers = [int(field) for field in fields if field.isdigit()]
    if named:
        day, month, year = numbers[0], _MONTHS.index(named[:3]) + 1, numbers[1]
    else:
        day, month, year = (
            numbers[("ymd" if len(fields[0]) == 4 else order).index(key)] for key in "dmy"
        )
    return datetime.date(year + 2000 * (year < 100), month, day).toordinal()


def _days(cells: Sequence[str], order: str | None) -> np.ndarray:
    """Day first or month first only matters, and is only asked, if the intervals differ."""
    readings, bad = [], cells[0]
    for candidate in [order] if order else ["dmy"] if "." in cells[0] else ["dmy", "mdy"]:
        try:
            known = {(bad := text): _day(text, candidate) for text in dict.fromkeys(cells)}
        except ValueError:
            continue
        readings.append(np.array([known[text] - known[cells[0]] for text in cells], dtype=float))
    if not readings:
        raise UnclearTime(cells.index(bad), "is not a date")
    if (differs := readings[0] != readings[-1]).any():
        raise UnclearTime(
            int(differs.argmax()),
            "could have the day or the month first. Say which, with dates (dmy or mdy)",
        )
    return readings[0]


def elapsed(stamps: Stamps, days: np.ndarray | None) -> tuple[np.ndarray, int]:
    """Seconds since the first stamp, and how often a bare clock was taken to pass midnight."""
    days = stamps.days if stamps.days is not None else days
    seconds = np.zeros(1) if stamps.seconds is None else stamps.seconds
    midnights = np.zeros(1)
    if days is None:
        midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
    total = DAY * (midnights if days is None else days - days[0]) + (seconds - seconds[0])
    return np.round(total, 9), int(midnights[-1])
