"""What differs between the members of an ensemble, and running some of them."""

from __future__ import annotations

import contextlib
import copy
import ctypes
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from titrant.codegen.runtime.protocol import Outcome, Slot
from titrant.codegen.runtime.vectorised import members_in_lanes
from titrant.core.errors import ModelError, TitrantError
from titrant.core.quantities import Names
from titrant.equations.system import System
from titrant.simulation.backends.compiled import CompiledBackend, compiled_backend
from titrant.simulation.jobs.diagnosis import engine_warnings
from titrant.simulation.jobs.execution import SYMBOLS_LOCK, execute, warnings_of
from titrant.simulation.jobs.job import Job
from titrant.simulation.loop import split_names
from titrant.simulation.result import Result
from titrant.simulation.settings import check_times, mapping, settings_of
from titrant.simulation.signals import Signal
from titrant.simulation.simulator import Simulator
from titrant.simulation.starts import SteadyState

Varied = dict[tuple[str, str], np.ndarray]
"""By keyword and name, the value of each member along the first axis."""


def split_varied(simulator: Simulator, given: Mapping[str, Any]) -> tuple[dict[str, Any], Varied]:
    """The keywords that all members share, and the values with an axis more than their name."""
    system, law, none = simulator.system, simulator.law, Names([])
    homes = {
        "parameters": (system.parameter_names, law.settings if law else none),
        "start": (settings_of(system).unknown_names, law.state_names if law else none),
        "inputs": (system.input_names, none),
    }
    shared, varied = dict(given), {}
    for keyword, (plant, controller) in homes.items():
        if isinstance(given[keyword], Result):
            continue
        shared[keyword] = SteadyState() if isinstance(given[keyword], SteadyState) else {}
        varying: set[tuple[bool, int]] = set()
        for name, value in mapping(given[keyword] or {}, keyword).items():
            if keyword == "start" and name in system.input_names and name not in controller:
                shared[keyword][name] = value
                continue
            ours = {name: value}
            theirs: dict[str, Any] = {}
            if law and keyword != "inputs":
                ours, theirs = split_names(ours, plant, controller, keyword)
            names, (local_name,) = (plant, ours) if ours else (controller, theirs)
            positions = names.find(local_name, {"start": "variable"}.get(keyword, keyword[:-1]))
            values, cells = (
                _as_array(value, name),
                {(bool(ours), local_name) for local_name in positions},
            )
            is_array = local_name not in names.position
            if values.ndim > is_array:
                varied[keyword, name] = values
                varying |= cells
            elif cells & varying:
                raise ModelError(f"'{name}' is also part of what varies. Give it only once.")
            else:
                shared[keyword][name] = value
            if values.ndim and is_array and values.shape[-1] != len(positions):
                raise ModelError(
                    f"'{name}' has {len(positions)} elements, so it takes that many values, or an "
                    f"array of the shape (members, {len(positions)}); not the shape {values.shape}."
                )
            if values.ndim > 1 + is_array:
                raise ModelError(f"'{name}' cannot take an array of the shape {values.shape}.")
        shared[keyword] = shared[keyword] or None
    return shared, varied


def _as_array(value: Any, name: str) -> np.ndarray:
    if isinstance(value, list | tuple) and any(isinstance(entry, Signal) for entry in value):
        return np.fromiter(value, object)
    if value is None or isinstance(value, Signal | str):
        return np.zeros(())
    with contextlib.suppress(TypeError, ValueError):
        if np.asarray(value).dtype.kind in "biuf":
            return np.array(value, dtype=float)
    raise ModelError(f"'{name}' takes a number, or an array with a number for each member.")


@dataclass
class MemberTables:
    """Some members' results, by member, row and time. What a run did not reach is NaN."""

    values: np.ndarray
    outcomes: np.ndarray
    warnings: dict[int, str] = field(default_factory=dict)
    in_lanes: int = 0


@dataclass
class Plan:
    """What all members share. It can be pickled, and a worker then compiles for itself."""

    simulator: Simulator
    t: Any
    shared: dict[str, Any]
    use_lanes: bool = False
    rows: int = 0
    """How many rows of each member's table are written."""
    example: Varied = field(default_factory=dict)
    """One member's values, where the shared ones alone do not make a valid run."""

    def keywords(self, varied: Varied, member: int) -> dict[str, Any]:
        keywords = dict(self.shared)
        for (keyword, name), values in varied.items():
            (value,) = values[member : member + 1].tolist()
            if name:
                keywords[keyword] = copy.copy(keywords[keyword] or {})
                keywords[keyword][name] = value
            else:
                keywords[keyword] = value
        return keywords

    def prepare(self, varied: Varied, member: int) -> Job:
        with SYMBOLS_LOCK:
            return self.simulator.prepare(self.t, **self.keywords(varied, member))

    def check(self, varied: Varied) -> Job:
        """Any job of this ensemble. A mistake that is no single member's is raised here."""
        try:
            job = self.prepare({}, 0)
        except TitrantError:
            self.example = {key: values[:1] for key, values in varied.items()}
            job = self.prepare(self.example, 0)
        check_times(job.table[0])
        return job

    def run(
        self, varied: Varied, count: int, cancelled: ctypes.c_int, room: np.ndarray | None = None
    ) -> MemberTables:
        """Run `count` members, into `room` if there is any."""
        job = self.prepare(self.example, 0)
        room = np.empty((count, self.rows, job.table.shape[1])) if room is None else room
        tables = MemberTables(room, np.full(count, -1, np.intc))
        if self.is_batched(job, varied):
            self._run_batch(job, varied, tables, cancelled)
        for member in np.flatnonzero(tables.outcomes < 0).tolist():
            if not cancelled.value:
                self._run_one(varied, member, tables)
        return tables

    def constant_inputs(self, job: Job, varied: Varied) -> dict[str, Any]:
        """Each input's value or values, if all are single numbers that stay so through a run."""
        names = job.backend.defaults.system.input_names
        if (
            job.signals
            or names.arrays
            or job.backend.defaults.system.events
            or not self.is_batched(job, varied)
        ):
            return {}
        first = job.backend.defaults.layout.inputs
        return {
            name: varied.get(("inputs", name), job.settings[first + i])
            for i, name in enumerate(names)
        }

    def is_batched(self, job: Job, varied: Varied) -> bool:
        """Whether members differ only in numbers that go straight into the settings."""
        defaults = job.backend.defaults
        starts = [name for keyword, name in varied if keyword == "start"]
        return (
            isinstance(job.backend, CompiledBackend)
            and not (job.loop or job.is_special or defaults.ranged or defaults.computed)
            and defaults.system.guesses is None
            and not defaults.needs_solving(defaults.starts if job.starts is None else job.starts)
            and all(values.dtype != object for values in varied.values())
            and all(
                index in defaults.state_indices and not defaults.system.flat.unknowns[index].order
                for name in starts
                for index in defaults.unknown_names.find(name, "variable")
            )
        )

    def _run_one(self, varied: Varied, member: int, tables: MemberTables) -> None:
        table = tables.values[member]
        table[:] = np.nan
        try:
            job = self.prepare(varied, member)
            with contextlib.nullcontext() if job.backend.name == "c" else SYMBOLS_LOCK:
                result, tables.outcomes[member] = execute(job)
        except TitrantError:
            tables.outcomes[member] = Outcome.NO_SOLUTION
            return
        rows = min(self.rows, len(job.table))
        table[:rows, : result.t.size] = job.table[:rows, : result.t.size]
        if found := warnings_of(job, result):
            tables.warnings[member] = found[0]

    def _run_batch(
        self, job: Job, varied: Varied, tables: MemberTables, cancelled: ctypes.c_int
    ) -> None:
        """Members that need more than the engine are left with the outcome -1."""
        backend, count = job.backend, len(tables.outcomes)
        assert isinstance(backend, CompiledBackend)
        settings, valid = np.tile(np.frombuffer(job.settings), (count, 1)), np.ones(count, bool)
        settings[:, Slot.ONLY_VARIABLES] = self.rows < len(job.table)
        for key, values in varied.items():
            for (cell, quantity), column in zip(
                _cells(job, *key), values.reshape(count, -1).T, strict=True
            ):
                inside = np.isfinite(column) & (quantity.min <= column) & (column <= quantity.max)
                settings[inside, cell] = column[inside]
                valid &= inside
        run = (self.use_lanes and lanes_of(backend)) or backend.plant.members
        tables.values[:, 0] = job.table[0]
        arrays = (array.ctypes.data for array in (settings, tables.values, tables.outcomes))
        signals = backend.pack_signals(job.signals) if job.signals else None
        run(*arrays, count, job.table.shape[1], signals, ctypes.byref(cancelled))
        tables.in_lanes = int(settings[valid, Slot.IN_LANES].sum())
        may_run_alone = np.isin(tables.outcomes, (Outcome.NO_SOLUTION, Outcome.BAD_DELAY))
        tables.outcomes[~valid | may_run_alone] = -1
        noted = settings[:, Slot.MISFIT] + settings[:, Slot.TRUE_AT_START]
        for member in np.flatnonzero(noted * (tables.outcomes >= 0)).tolist():
            tables.warnings[member] = engine_warnings(backend.defaults.system, settings[member])[0]
        for member in np.flatnonzero(tables.outcomes).tolist():
            tables.values[member, :, int(settings[member, Slot.RECORDED]) :] = np.nan


def _cells(job: Job, keyword: str, name: str) -> Iterator[tuple[int, Any]]:
    """Where a name's elements lie in the settings, and their declarations."""
    defaults = job.backend.defaults
    system, layout = defaults.system, defaults.layout
    if keyword == "parameters":
        for index in system.parameter_names.find(name, "parameter"):
            yield layout.parameters + index, system.flat.parameters[index]
    elif keyword == "inputs":
        for index in system.input_names.find(name, "input"):
            yield layout.inputs + index, system.flat.inputs[index]
    elif keyword == "start":
        for index in defaults.unknown_names.find(name, "variable"):
            yield layout.y + defaults.column[index], system.flat.unknowns[index].variable


def lanes_of(backend: CompiledBackend) -> Any:
    with SYMBOLS_LOCK:
        return backend.defaults.system.cache.get(_build_lanes, backend.plant.method)


def _build_lanes(system: System, method: str) -> Any:
    return members_in_lanes(compiled_backend(system, method).plant.source)
