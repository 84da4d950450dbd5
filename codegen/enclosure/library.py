"""What Python and the enclosing library agree on, and the library itself."""

from __future__ import annotations

import ctypes
from enum import IntEnum
from pathlib import Path

from titrant.codegen.build.cache import load_library
from titrant.codegen.build.compiler import processor_flags
from titrant.codegen.c.structs import shared_struct, struct_definitions

FLAGS = "-std=c99", "-O2", "-ftree-vectorize", "-ffp-contract=off", "-fno-math-errno"
_INTEGER, _REAL = "int64_t {}", "double {}"
_INTEGERS, _REALS = "const int64_t *{}", "const double *{}"

OPERATIONS = (
    "const", "load", "chain", "table", "ring", "if_else", "add", "sub", "mul", "fmax", "fmin",
    "lt", "le", "eq", "ne", "and", "or", "not", "sign", "floor", "ceil", "fmod",
    # Only inside a chain. "near" is its argument, but for a library function's error.
    "div", "neg", "sq", "inv", "sqrt", "exp", "log", "pow", "sin", "cos", "tanh", "atan", "erf",
    "near",
)  # fmt: skip
PROGRAMS = (
    "START",
    "AT_REST",
    "RATES",
    "RESIDUALS",
    "JACOBIAN",
    "SENSED",
    "REQUIRED",
    "RECORDED",
    "CONTROL",
)


class Outcome(IntEnum):
    FINE = 0
    OUTSIDE = 1
    NO_ROOT = 2
    NO_RATE = 3
    NO_STEP = 4
    NO_VALUE = 5
    NO_READING = 6
    NO_CONTROL = 7
    TOO_MANY_STEPS = 8
    NO_MEMORY = 9


Instruction = shared_struct(
    "Instruction",
    ("operation", _INTEGER, "one of OP_"),
    ("a", _INTEGER, "the first operand; for a load, the slot or the register"),
    ("b", _INTEGER, "the second; or where a chain's links or a table's column begin"),
    ("c", _INTEGER, "the third; or the number of those links or rows"),
    ("value", _REAL, "a constant, an exponent, or a table's number of columns"),
    ("is_constant", _INTEGER, "whether the result is the same in every run"),
    ("is_shared", _INTEGER, "whether it is used more than once"),
)
Stop = shared_struct(
    "Stop",
    ("time", _REAL, "at which something is due"),
    ("next_time", _REAL, "that of the next stop; the same at the last"),
    ("starts", _INTEGER, "whether the states get their start values here"),
    ("samples", _INTEGER, "whether the controller runs"),
    ("output", _INTEGER, "the row of the envelope, or -1"),
    ("required_here", _INTEGER, "a bit for each requirement that applies at this instant"),
    ("required_after", _INTEGER, "and until the next stop"),
)
Problem = shared_struct(
    "Problem",
    ("instructions", "const Instruction *{}", "of all programs"),
    ("links", "const Instruction *{}", "of all chains"),
    ("first_instruction", _INTEGERS, "of each program, and the end of the last"),
    ("outputs", _INTEGERS, "the registers that all programs give"),
    ("first_output", _INTEGERS, "of each program among those, and the end of the last"),
    ("tables", _REALS, "the entries of the controller's fixed tables"),
    ("longest_chain", _INTEGER, "in links"),
    (
        "rows",
        _INTEGER,
        "of the set; the slot after them is the time, and the inputs' pieces follow",
    ),
    ("states", _INTEGER, "of the plant, which are the first rows"),
    ("controlled", _INTEGER, "the next rows: the held inputs, and the controller's states"),
    ("rings", _INTEGER, "the number of the controller's delay lines"),
    ("ring_shapes", _INTEGERS, "the first row of each, its length and its width"),
    ("measurements", _INTEGER, "of the controller"),
    ("queues", _INTEGERS, "the first row of each one's waiting readings, and the end of the last"),
    ("sensors", _REALS, "for each: the bound of its error, and its least and greatest valid value"),
    ("uncertain", _INTEGER, "the number of uncertain values, which keep the first symbols"),
    ("inputs", _INTEGER, "of the plant"),
    ("implicit", _INTEGER, "the number of implicit variables"),
    ("first_implicit", _INTEGER, "their first slot"),
    ("first_reading", _INTEGER, "the first slot of the readings"),
    ("implicit_reads_inputs", _INTEGER, "whether a new output changes them at once"),
    ("rates_read_time", _INTEGER, "directly or through a ramp"),
    ("swings", _REALS, "how far each state and implicit variable moves in a typical run"),
    ("signals", _INTEGER, "the number that are recorded"),
    ("requirements", _INTEGER, "the number in the specification"),
    ("limits", _REALS, "the lower and the upper of each"),
    ("stops", "const Stop *{}", "in order"),
    ("pieces", _REALS, "by stop and input: a time, the value then, and the slope"),
    (
        "captures",
        _INTEGERS,
        "by stop and measurement: the first row that is read into, and the end",
    ),
    ("coarseness", _REAL, "the share of the set's width that one step may lose"),
    ("most_symbols", _INTEGER, "beyond which the set is reduced"),
    ("kept_symbols", _INTEGER, "how many that keeps"),
    ("most_steps", _INTEGER, "of the integration"),
)
Report = shared_struct(
    "Report",
    ("time", _REAL, "that was reached"),
    ("culprit", _INTEGER, "the index of what failed; the outcome says in which list"),
    ("low", _REAL, "the lower end of its range"),
    ("high", _REAL, "and the upper"),
    ("steps", _INTEGER, "that were tried"),
    ("brackets", _INTEGER, "how often an implicit variable lost its correlation"),
)


def enclosing_library() -> ctypes.CDLL:
    folder = Path(__file__).parent
    files = {path.name: path.read_text(encoding="utf-8") for path in folder.glob("*.[ch]")}
    enums = (
        [f"OP_{name.upper()}" for name in OPERATIONS],
        [*PROGRAMS, "N_PROGRAMS"],
        [outcome.name for outcome in Outcome],
    )
    files["protocol.h"] = struct_definitions(Instruction, Stop, Problem, Report) + "".join(
        f"enum {{ {', '.join(names)} }};\n" for names in enums
    )
    # A flag such as -ffast-math would void the proofs.
    library = load_library(files, ["loop.c"], FLAGS + processor_flags(), users_flags=False)
    pointer, integer = ctypes.c_void_p, ctypes.c_int64
    library.create.argtypes, library.create.restype = (pointer, pointer, integer, pointer), pointer
    library.read_set.argtypes, library.read_set.restype = (pointer, pointer), integer
    library.advance.argtypes = pointer, integer, integer, pointer
    library.release.argtypes, library.release.restype = (pointer,), None
    return library
