"""The compiled back end: hands one run to the C engine."""

from __future__ import annotations

import ctypes
from array import array
from typing import Any

import numpy as np

from titrant.codegen.runtime.library import Plant
from titrant.codegen.runtime.protocol import Loop, Outcome, Slot
from titrant.core.memory import without_collections
from titrant.equations.switches import Switch
from titrant.equations.system import System
from titrant.sampled.law import Law
from titrant.simulation.jobs.job import Job
from titrant.simulation.loop import ClosedLoop
from titrant.simulation.settings import Signals, settings_of

# Plain integers and bound functions: a short run takes only a few microseconds in all.
_PAUSED, _EVENTS = int(Outcome.PAUSED), int(Slot.EVENTS)
_ENDED = int(Outcome.FINE), int(Outcome.STOPPED)
_address_of, _pointer = ctypes.addressof, ctypes.c_void_p
_view: Any = ctypes.c_char.from_buffer


class CompiledBackend:
    name = "c"

    @without_collections()
    def __init__(self, system: System, method: str = "auto", may_be_draft: bool = False):
        self.defaults, self.plant = settings_of(system), Plant(system, method, may_be_draft)

    @property
    def switches(self) -> list[Switch]:
        return self.plant.source.switches

    def run(self, job: Job, events: list[tuple[float, str]]) -> int:
        """Fill the job's table, and return the outcome."""
        settings, table, plant = job.settings, job.table, self.plant
        pieces = self.pack_signals(job.signals) if job.signals else None
        closed = ctypes.byref(loop_struct(job.loop)) if job.loop else None
        earlier = None if job.snapshot is None else job.snapshot.ctypes.data
        address, cells = settings.buffer_info()[0], _address_of(_view(table))
        outcome, engine = _PAUSED, _pointer()
        if plant.is_draft:
            settings[Slot.IS_DRAFT] = 1
        try:
            while outcome == _PAUSED:
                if engine and plant.is_draft:
                    plant.optimise()
                    settings[Slot.IS_DRAFT] = 0
                outcome = plant.run(engine, address, cells, table.shape[1], pieces, closed, earlier)
                if settings[_EVENTS]:
                    self._collect_events(settings, events)
            if plant.snapshot and outcome in _ENDED:
                job.snapshot = np.empty(plant.snapshot(engine, None))
                plant.snapshot(engine, job.snapshot.ctypes.data)
        finally:
            if engine:
                plant.release(engine)
        return outcome

    def pack_signals(self, signals: Signals) -> bytes:
        return b"".join(
            array("d", [len(signals[i].pieces)]).tobytes() + signals[i].pieces.tobytes()
            if i in signals
            else bytes(8)
            for i in range(len(self.defaults.system.input_names))
        )

    def _collect_events(self, settings: array, events: list[tuple[float, str]]) -> None:
        first, declared = self.defaults.layout.event_log, self.defaults.system.events
        for entry in range(first, first + 2 * int(settings[_EVENTS]), 2):
            events.append((settings[entry], declared[int(settings[entry + 1])].name))
        settings[_EVENTS] = 0


def step_function(law: Law) -> Any:
    from titrant.codegen.c.step import law_functions

    return law_functions(law)[1]


def _step_address(law: Law) -> int | None:
    return ctypes.cast(law.cache.get(step_function), ctypes.c_void_p).value


def compiled_backend(
    system: System, method: str = "auto", may_be_draft: bool = False
) -> CompiledBackend:
    """One for each system and method. Asking for it again makes a draft an optimised build."""
    backends = system.cache.get(built_backends)
    if method in backends:
        backends[method].plant.optimise()
    else:
        backends[method] = CompiledBackend(system, method, may_be_draft)
    return backends[method]


def built_backends(system: System) -> dict[str, CompiledBackend]:
    return {}


def loop_struct(loop: ClosedLoop) -> Loop:
    law = loop.law
    return Loop(
        step=law.cache.get(_step_address),
        memory=_address_of(_view(loop.memory)),
        log=_address_of(_view(loop.timed_log)) if len(loop.log) else None,
        sensors=_address_of(loop.sensors),
        actuators=_address_of(loop.actuators),
        schedules=_address_of(loop.schedules),
        scheduled=len(loop.schedules),
        dt=law.dt,
        origin=loop.origin,
        earlier=loop.earlier,
        samples=len(loop.log),
        measurements=len(law.measurements),
        outputs=len(law.outputs),
        first_state=len(law.parameters),
        states=len(loop.logged_states),
    )
