"""The compiled back end: hands one run to the C engine."""

from __future__ import annotations

import ctypes
from array import array
from typing import Any

import numpy as np

from titrant.codegen.plant import Plant
from titrant.codegen.protocol import Loop, Outcome, Slot
from titrant.codegen.step import law_functions
from titrant.simulation.loop import ClosedLoop
from titrant.simulation.settings import Settings, Signals

# Plain integers and bound functions: a short run takes only a few microseconds in all.
_PAUSED, _EVENTS = int(Outcome.PAUSED), int(Slot.EVENTS)
_address_of = ctypes.addressof
_view: Any = ctypes.c_char.from_buffer


class CompiledBackend:
    name = "c"

    def __init__(self, defaults: Settings):
        self.defaults, self.plant = defaults, Plant(defaults.system)
        self.switches = self.plant.switches

    def run(
        self,
        settings: array,
        table: np.ndarray,
        signals: Signals | None,
        loop: ClosedLoop | None,
        events: list[tuple[float, str]],
    ) -> int:
        """Fill `table`, and return the outcome."""
        pieces = self.pack_signals(signals) if signals else None
        closed = ctypes.byref(loop_struct(loop)) if loop else None
        address, cells = settings.buffer_info()[0], _address_of(_view(table))
        outcome = _PAUSED
        try:
            while outcome == _PAUSED:
                outcome = self.plant.run(address, cells, table.shape[1], pieces, closed)
                if settings[_EVENTS]:
                    self._collect_events(settings, events)
        finally:
            if outcome == _PAUSED:
                self.plant.release(address)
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


def loop_struct(loop: ClosedLoop) -> Loop:
    law = loop.law
    return Loop(
        ctypes.cast(law_functions(law)[1], ctypes.c_void_p),
        loop.memory.ctypes.data,
        loop.log.ctypes.data,
        loop.wiring.ctypes.data,
        law.dt,
        len(loop.log),
        len(law.measurements),
        len(law.outputs),
        len(law.parameters),
        len(loop.logged_states),
    )
