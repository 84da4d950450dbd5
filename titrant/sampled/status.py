"""What a control step reports."""

from enum import IntEnum


class Status(IntEnum):
    """What a control step reports. With any but OK, outputs are safe and states unchanged."""

    OK = 0
    MEASUREMENT_NOT_FINITE = 1
    MEASUREMENT_OUT_OF_RANGE = 2
    PARAMETER_OUT_OF_RANGE = 3
    RESULT_NOT_FINITE = 4
    SOLVE_FAILED = 5
    INFEASIBLE = 6
