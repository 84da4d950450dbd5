"""One measured run, lined up with a model: its times, its held inputs and its readings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from titrant.core.errors import DataError, TitrantError, UnknownColumnError
from titrant.core.times import in_seconds
from titrant.simulation.signals import Steps


class Columns:
    """A table, a result or a dictionary of arrays, with errors that say where."""

    def __init__(self, table: Any):
        self.table, self.source = table, getattr(table, "source", "the data")

    def __getitem__(self, name: str) -> np.ndarray:
        try:
            is_time = name == "t" and name not in self.table and hasattr(self.table, "t")
            column, _ = in_seconds(self.table.t if is_time else self.table[name])
            values = np.asarray(column, dtype=float)
        except TitrantError:
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise (UnknownColumnError if isinstance(error, KeyError) else DataError)(
                f"{self.source} has no column of numbers named '{name}'."
            ) from None
        if values.ndim != 1 or np.isinf(values).any():
            raise DataError(f"In {self.source}, '{name}' must be one column, without infinities.")
        return values

    def place(self, row: int) -> str:
        lines = getattr(self.table, "lines", None)
        return f"{self.source}, " + (f"row {row + 1}" if lines is None else f"line {lines[row]}")


class Experiment:
    def __init__(
        self, table: Any, time: str, inputs: Mapping[str, Any], outputs: Mapping[str, str]
    ):
        self.columns = Columns(table)
        clock = self.columns[time]
        self._size, self._rows = clock.size, np.flatnonzero(~np.isnan(clock))
        if not self._rows.size:
            raise DataError(f"{self.columns.source} has no times under '{time}'.")
        clock = clock[self._rows]
        if (backwards := np.flatnonzero(np.diff(clock) < 0)).size:
            raise DataError(
                f"In {self.columns.place(self._rows[backwards[0] + 1])}, the time runs backwards."
            )
        self.clock = clock
        self.t, self.position = np.unique(clock, return_inverse=True)
        self.inputs = {
            name: self._held(given) if isinstance(given, str) else given
            for name, given in inputs.items()
        }
        self.readings = {name: self._column(column) for name, column in outputs.items()}

    def _column(self, name: str) -> np.ndarray:
        values = self.columns[name]
        if values.size != self._size:
            raise DataError(f"In {self.columns.source}, '{name}' is not as long as the times.")
        if np.isnan(values[self._rows]).all():
            raise DataError(f"In {self.columns.source}, '{name}' has no values.")
        return values[self._rows]

    def _held(self, name: str) -> Steps:
        """An empty cell keeps the value before it. Of two rows at one time, the later holds."""
        values = self._column(name)
        known = ~np.isnan(values)
        times, values = self.clock[known], values[known]
        if times[0] > self.t[0]:
            raise DataError(
                f"In {self.columns.place(self._rows[0])}, the input '{name}' has no first value."
            )
        last = np.diff(times, append=np.inf) > 0
        return Steps(times[last], values[last])

    def resolved(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The name of a column stands for its first reading."""

        def first(name: str) -> float:
            column = self._column(name)
            return float(column[~np.isnan(column)][0])

        return {
            name: first(value) if isinstance(value, str) else value
            for name, value in values.items()
        }

    def at_readings(self, name: str, simulated: np.ndarray) -> np.ndarray:
        return simulated[self.position[~np.isnan(self.readings[name])]]

    def errors(self, name: str, simulated: np.ndarray) -> np.ndarray:
        readings = self.readings[name]
        return self.at_readings(name, simulated) - readings[~np.isnan(readings)]
