"""What Python and the C engine agree on. The C enums are generated from these."""

from __future__ import annotations

import ctypes
from enum import IntEnum, auto

EVENT_CAPACITY = 64


class Slot(IntEnum):
    """The head of the settings array. The vectors in `Layout` follow it."""

    RTOL = 0
    MAX_STEP = auto()
    MAX_STEPS = auto()
    ONLY_VARIABLES = auto()  # whether the table ends after the variables
    ENGINE = auto()  # the paused engine's address
    TIME = auto()
    CULPRIT = auto()  # the index of what failed; the outcome says in which list
    RECORDED = auto()
    SAMPLES = auto()
    EVENTS = auto()  # how many wait in the event log
    CLIPPED = auto()  # 1 + the first controller output that its input's limits cut
    STEPS = auto()
    REJECTED = auto()
    JACOBIANS = auto()
    PIVOTED = auto()
    SWITCHES = auto()
    HISTORY = auto()  # the most steps that delays held at once


class Outcome(IntEnum):
    FINE = 0
    PAUSED = auto()
    STOPPED = auto()
    BAD_TIMES = auto()
    BAD_DELAY = auto()
    NO_HISTORY = auto()
    NO_SOLUTION = auto()
    NOT_FINITE = auto()
    STEP_TOO_SMALL = auto()
    TOO_MANY_STEPS = auto()
    SINGULAR = auto()
    OUT_OF_RANGE = auto()
    CONSTRAINT_LOST = auto()
    RESET_NOT_FINITE = auto()
    RESET_BREAKS_CONSTRAINT = auto()
    ENDLESS_EVENT = auto()
    ENDLESS_SWITCHING = auto()
    IMPULSE = auto()
    NO_MEMORY = auto()


class Layout:
    """Where each vector lies in the settings array."""

    def __init__(self, size: int, parameters: int, inputs: int, delays: int, events: int):
        self.y = len(Slot)
        self.atol = self.y + size
        self.parameters = self.atol + size
        self.inputs = self.parameters + parameters
        self.slopes = self.inputs + inputs
        self.delayed = self.slopes + inputs
        self.event_log = self.delayed + delays
        # The log is emptied once it reaches its capacity, but one instant can add every event.
        self.end = self.event_log + (2 * (EVENT_CAPACITY + events) if events else 0)


class Loop(ctypes.Structure):
    """The closed loop, as `Loop` in engine.h."""

    _fields_ = (
        ("step", ctypes.c_void_p),
        ("memory", ctypes.c_void_p),
        ("log", ctypes.c_void_p),
        ("wiring", ctypes.c_void_p),
        ("dt", ctypes.c_double),
        ("samples", ctypes.c_int64),
        ("measurements", ctypes.c_int64),
        ("outputs", ctypes.c_int64),
        ("first_state", ctypes.c_int64),
        ("states", ctypes.c_int64),
    )
