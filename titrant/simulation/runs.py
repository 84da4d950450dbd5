"""What an ensemble returns, and how members' tables are cut down to it."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from titrant.codegen.protocol import Outcome
from titrant.equations.errors import ModelError, TitrantError, quoted
from titrant.equations.quantities import Names, whole
from titrant.simulation.members import Plan, Tables, Varied
from titrant.simulation.result import Result
from titrant.simulation.settings import MOST_VALUES
from titrant.simulation.specification import Within


@dataclass
class Summary:
    extremes: np.ndarray
    """By member and signal: the least and the greatest value."""
    envelope: np.ndarray
    """The least and the greatest of the members, by signal and time."""


def summarise(values: np.ndarray) -> Summary:
    """`values` is by member, signal and time. fmin and fmax pass over NaN."""
    both = np.fmin, np.fmax
    return Summary(
        np.stack([own.reduce(values, axis=2) for own in both]),
        np.stack([own.reduce(values, axis=0) for own in both]),
    )


@dataclass
class Part:
    """What is kept of some members."""

    values: np.ndarray
    outcomes: np.ndarray
    last: np.ndarray
    margins: np.ndarray
    summary: Summary | None
    troubles: dict[int, str]


@dataclass
class Keeping:
    """Which signals are kept whole; where that is not all, each is summarised at once."""

    names: Names
    kept: list[int] | None
    specification: Sequence[Within]
    t: np.ndarray

    def cut(self, tables: Tables) -> Part:
        values, outcomes = tables.values[:, 1 : 1 + len(self.names)], tables.outcomes
        last = values[:, :, -1].copy()
        margins = np.empty((len(values), len(self.specification)))
        for column, own in enumerate(self.specification):
            rows = self.names.find(own.signal, "signal")
            margins[:, column] = own.margin(self.t, values[:, rows]).min(axis=1)
        for member in np.flatnonzero(outcomes):
            times, own_values = tables.values[member, 0], values[member]
            if outcomes[member] == Outcome.STOPPED:
                count = np.count_nonzero(~np.isnan(times))
                last[member] = own_values[:, count - 1]
                margins[member] = self._margins_of_stopped(times[:count], own_values[:, :count])
                own_values[:, times != self.t] = np.nan
            else:
                own_values[:] = last[member] = margins[member] = np.nan
        if self.kept is None:
            return Part(values, outcomes, last, margins, None, tables.troubles)
        summary = summarise(values)
        return Part(values[:, self.kept], outcomes, last, margins, summary, tables.troubles)

    def _margins_of_stopped(self, t: np.ndarray, values: np.ndarray) -> list[float]:
        return [
            own.margin(t, values[self.names.find(own.signal, "signal")]).min()
            if own.is_reached(t)
            else np.nan
            for own in self.specification
        ]


class Ensemble:
    """Many runs on one time axis, `t`. `runs[name]` has a row for each member.

    A member that failed is NaN throughout, and one that a `stop_when` ended is NaN from then on.
    """

    def __init__(
        self, plan: Plan, varied: Varied, keeping: Keeping, count: int, constants: dict[str, Any]
    ):
        self._plan, self._varied, self._keeping = plan, varied, keeping
        self._constants = constants
        self.t, signals = keeping.t, len(keeping.names)
        kept = plan.rows if keeping.kept is None else len(keeping.kept)
        if count * (kept * self.t.size + 4 * signals) > MOST_VALUES:
            raise ModelError(
                f"{count:,} members at {self.t.size:,} times pass the limit "
                f"of {MOST_VALUES:,} values. Name fewer signals in keep; [] keeps only summaries."
            )
        self._tables = np.empty((count, kept, self.t.size))
        self._values = self._tables[:, 1 : 1 + signals] if keeping.kept is None else self._tables
        self._outcomes, self._last = np.full(count, -1), np.empty((count, signals))
        self._margins = np.empty((count, len(keeping.specification)))
        self._summary, self._lock = None, threading.Lock()
        self._troubles: dict[int, str] = {}
        if keeping.kept is not None:
            envelope = np.full((2, signals, self.t.size), np.nan)
            self._summary = Summary(np.empty((2, count, signals)), envelope)

    def room(self, members: slice) -> np.ndarray | None:
        """Where all is kept, the engine writes in place. :meta private:"""
        return self._tables[members] if self._keeping.kept is None else None

    def store(self, members: slice, part: Part) -> None:
        """:meta private:"""
        if part.values.base is not self._tables:
            self._values[members] = part.values
        self._outcomes[members] = part.outcomes
        self._last[members], self._margins[members] = part.last, part.margins
        with self._lock:
            self._troubles |= {members.start + i: text for i, text in part.troubles.items()}
            if self._summary and part.summary:
                self._summary.extremes[:, members] = part.summary.extremes
                (low, high), (own_low, own_high) = self._summary.envelope, part.summary.envelope
                low[:], high[:] = np.fmin(low, own_low), np.fmax(high, own_high)

    @property
    def ok(self) -> np.ndarray:
        """For each member, whether it ran to its end."""
        return (self._outcomes == Outcome.FINE) | self.stopped

    @property
    def stopped(self) -> np.ndarray:
        """For each member, whether a `stop_when` ended it."""
        return self._outcomes == Outcome.STOPPED

    @property
    def margins(self) -> np.ndarray:
        """By member and item of the specification, its `Within.margin`; NaN if not reached."""
        return self._margins

    @property
    def warnings(self) -> dict[int, str]:
        """By member, the first warning that its single run gives."""
        return dict(sorted(self._troubles.items()))

    def __len__(self) -> int:
        return len(self._outcomes)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self._constants:
            return np.broadcast_to(self.final(name)[:, None], (len(self), self.t.size))
        rows, kept = self._keeping.names.find(name, "signal"), self._keeping.kept
        if kept is not None and not set(rows) <= set(kept):
            raise ModelError(f"Only summaries of '{name}' were kept. Add it to keep.")
        rows = rows if kept is None else [kept.index(row) for row in rows]
        if name in self._keeping.names.position:
            return self._values[:, rows[0]]
        return self._values[:, rows].swapaxes(1, 2)

    def final(self, name: str) -> np.ndarray:
        """Each member's last value of the signal `name`."""
        if name in self._constants:
            return np.where(self.ok, self._constants[name], np.nan)
        return self._last[:, self._rows(name)]

    def least(self, name: str) -> np.ndarray:
        """Each member's least value of `name`, at the output times and any stop."""
        return self._extreme(name, 0)

    def greatest(self, name: str) -> np.ndarray:
        """Each member's greatest value of `name`, at the output times and any stop."""
        return self._extreme(name, 1)

    def envelope(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of `name` at each time, over the members."""
        if name in self._constants:
            return np.fmin.reduce(self[name]), np.fmax.reduce(self[name])
        low, high = self._summarised().envelope
        return low[self._rows(name)].T, high[self._rows(name)].T

    def keywords(self, member: int) -> dict[str, Any]:
        """The keywords with which `simulate` repeats this `member`."""
        return self._plan.keywords(self._varied, whole(member, "member", 0, len(self) - 1))

    def run(self, member: int) -> Result:
        """This `member` again, as a single run. If it failed, this raises the reason."""
        return self._plan.simulator.run(self.t, **self.keywords(member))

    def complaints(self) -> list[str]:
        """:meta private:"""
        found = []
        if (failed := np.flatnonzero(~self.ok)).size:
            reason = "alone, it runs."
            try:
                self.run(failed[0])
            except (TitrantError, Warning) as error:
                if failed.size == len(self) and isinstance(error, ModelError):
                    raise  # A mistake in the call, not a failure of some members.
                reason = str(error)
            found.append(
                f"{failed.size:,} of {len(self):,} members failed, and are NaN; ok flags them. "
                f"The first is member {failed[0]}: {reason}"
            )
        if self._troubles:
            member = min(self._troubles)
            found.append(
                f"{len(self._troubles):,} of {len(self):,} members gave warnings. The first is "
                f"member {member}: {self._troubles[member]}"
            )
        return found

    def _extreme(self, name: str, end: int) -> np.ndarray:
        if name in self._constants:
            return self.final(name)
        at_outputs = self._summarised().extremes[end][:, self._rows(name)]
        return (np.fmin, np.fmax)[end](at_outputs, self.final(name))

    def _rows(self, name: str) -> Any:
        names = self._keeping.names
        return names.position[name] if name in names.position else names.find(name, "signal")

    def _summarised(self) -> Summary:
        self._summary = self._summary or summarise(self._values)
        return self._summary

    def __repr__(self) -> str:
        failed = np.count_nonzero(~self.ok)
        return f"<{len(self):,} members, {failed:,} failed: {quoted(self._keeping.names)}>"
