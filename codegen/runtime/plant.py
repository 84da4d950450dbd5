"""One C unit for a model: its functions and tables, followed by the runtime."""

from __future__ import annotations

import ctypes
import functools
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
from casadi import SX

from titrant.codegen.build.cache import load_library
from titrant.codegen.build.compiler import processor_flags
from titrant.codegen.c.looped import c_array, looped_function
from titrant.codegen.c.statements import c_function
from titrant.codegen.c.text import literal, render
from titrant.codegen.runtime.lu import fill_reducing_order, unrolled_lu
from titrant.codegen.runtime.protocol import EVENT_CAPACITY, STRUCTS, Layout, Outcome, Slot
from titrant.core.symbols import depends_on, directional, jacobian, stack, symbol_ids, take
from titrant.core.tape import Tape
from titrant.equations.switches import Switch, hold_switches
from titrant.equations.system import System, delayed_history

# Past this, the compiler would take longer than the loops lose in most runs.
MOST_UNROLLED_NODES = 3000

# Contraction could round a condition differently in two functions. The stepper fuses by hand.
FLAGS = (
    "-std=c99",
    "-O2",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-tree-slp-vectorize",
)

ENGINE_FOLDERS = "engine", "algebra", "methods", "jumps"
MEMBERS_ARGUMENTS: Any = (*[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 2)


@dataclass(frozen=True, eq=False)
class PlantSource:
    files: dict[str, str]
    layout: Layout
    switches: list[Switch]
    sizes: dict[str, int]
    tapes: dict[str, Tape]
    diagonal: list[int]
    unrolled_lu: str | None


class Plant:
    """A model's loaded library."""

    def __init__(self, system: System):
        self.source = source = plant_source(system)
        self.layout, self.switches = source.layout, source.switches
        library = load_library(source.files, ["plant.c"], FLAGS + processor_flags())
        pointer, handle = ctypes.c_void_p, ctypes.POINTER(ctypes.c_void_p)
        self.run = library.titrant_run
        self.run.argtypes = (handle, pointer, pointer, ctypes.c_int64, pointer, pointer)
        self.members = library.titrant_members
        self.members.argtypes, self.members.restype = MEMBERS_ARGUMENTS, None
        self.release = library.titrant_release
        self.release.argtypes, self.release.restype = (handle,), None


@functools.cache
def runtime_files(*folders: str) -> dict[str, str]:
    root = Path(__file__).parent
    paths = sorted(path for folder in folders for path in (root / folder).glob("*.[ch]"))
    return {path.relative_to(root).as_posix(): path.read_text(encoding="utf-8") for path in paths}


def plant_source(system: System) -> PlantSource:
    flat, y = system.flat, system.y
    nx, size = system.x.numel(), y.numel()
    held, delayed_slopes = SX.sym("held"), SX.sym("slope", len(system.delays))
    signals = stack([flat.time, flat.u, flat.delayed])
    (rates, conditions, delayed), switches = hold_switches(
        [
            stack([system.ode, system.algebraic]),
            stack(event.condition for event in system.events),
            stack(delay.expression for delay in system.delays),
        ],
        stack([y, signals]),
        stack([flat.slopes, flat.p]),
        held,
    )
    drift = directional(rates, signals, stack([1, flat.slopes, delayed_slopes]))
    matrix = jacobian(rates, y)
    matrix = ca.project(matrix, matrix.sparsity() + ca.Sparsity.diag(size))
    rows, columns = matrix.sparsity().get_triplet()
    entries, values = list(zip(rows, columns, strict=True)), stack(matrix.nonzeros())
    algebraic_slots = [slot for slot, entry in enumerate(entries) if min(entry) >= nx]
    in_constraints = set(symbol_ids(system.constraints))
    constrained = [i for i, key in enumerate(symbol_ids(system.x)) if key in in_constraints]
    past = delayed_history(system)

    functions = {
        "rates": {"f": rates},
        "linearise": {"f": rates, "jacobian": values, "drift": drift},
        "algebraic": {"g": take(rates, range(nx, size)), "slopes": take(values, algebraic_slots)},
        "observe": {"values": system.recorded},
        "switches": {
            "values": stack(switch.value for switch in switches),
            "distances": stack(switch.distance for switch in switches),
            "conditions": conditions,
        },
        "resets": {"values": stack(event.values for event in system.events)},
        "constraints": {
            "g": system.constraints,
            "slopes": ca.vec(jacobian(system.constraints, take(system.x, constrained)).T),
        },
        "delayed": {"values": delayed},
        "past": {
            "taus": stack(delay.tau for delay in system.delays),
            "values": past,
            "slopes": directional(past, flat.time, SX(1)),
        },
    }
    constants = _hoist_constants(functions, flat.p)
    parts = flat.known_parts._asdict() | {
        "delayed_slopes": delayed_slopes,
        "held": held,  # whether switches follow their modes
        "modes": stack(switch.mode for switch in switches),
        "constants": constants,  # what follows from the parameters alone
    }
    known = stack(parts.values())
    offsets = itertools.accumulate((part.numel() for part in parts.values()), initial=0)
    tapes = {name: Tape([y, known], list(arrays.values())) for name, arrays in functions.items()}
    _divide_early(tapes["rates"])
    written = [_function(name, y, known, arrays, tapes[name]) for name, arrays in functions.items()]
    lu = unrolled_lu(entries, size) if size else None
    layout = Layout(size, flat.p.numel(), flat.u.numel(), len(system.delays), len(system.events))
    sizes = {
        "N": size,
        "NX": nx,
        "NZ": size - nx,
        "NU": flat.u.numel(),
        "NP": flat.p.numel(),
        "NV": len(flat.variables),
        "N_RECORDED": system.recorded.numel(),
        "NNZ": len(entries),
        "N_ALGEBRAIC_SLOTS": len(algebraic_slots),
        "N_BLOCKS": len(system.blocks),
        "N_SWITCHES": len(switches),
        "N_EVENTS": len(system.events),
        "N_RESETS": sum(event.targets.numel() for event in system.events),
        "N_DELAYS": len(system.delays),
        "N_CONSTRAINTS": system.constraints.numel(),
        "N_CONSTRAINED": len(constrained),
        "N_CONSTANTS": constants.numel(),
        "N_SCRATCH": max(scratch for _, scratch in written),
        "EVENT_CAPACITY": EVENT_CAPACITY,
        "HAS_DRIFT": int(not drift.is_zero()),
        "HAS_LIMITS": int(any(q.min > -ca.inf or q.max < ca.inf for q in flat.variables)),
        "DELAY_FEEDS_DELAY": int(
            depends_on(delayed, flat.delayed)
            or (depends_on(delayed, system.z) and depends_on(system.algebraic, flat.delayed))
        ),
        "USES_SLOPES": int(depends_on(rates, flat.slopes)),
        "INPUTS_REACH_ALGEBRAIC": int(depends_on(system.algebraic, stack([flat.u, flat.slopes]))),
    }
    tables = _matrix_tables(entries, size, algebraic_slots) | _model_tables(system)
    protocol = render(
        "protocol.h.jinja",
        sizes=sizes | {f"AT_{name.upper()}": place for name, place in vars(layout).items()},
        slots=Slot,
        outcomes=Outcome,
        known=dict(zip([*parts, "end"], offsets, strict=True)),
        structs=STRUCTS,
        size_of=ctypes.sizeof,
    )
    text = render(
        "plant.c.jinja",
        tables=[
            c_array("int", name, table)
            for name, table in (tables | {"CONSTRAINED": constrained}).items()
        ]
        + [c_array("double", name, map(literal, table)) for name, table in _limits(system).items()],
        functions=[
            (name, list(outputs), code, scratch)
            for (name, outputs), (code, scratch) in zip(functions.items(), written, strict=True)
        ],
        unrolled_lu=lu,
    )
    files = {"plant.c": text, "protocol.h": protocol, **runtime_files(*ENGINE_FOLDERS)}
    return PlantSource(files, layout, switches, sizes, tapes, tables["DIAGONAL"], lu)


def _hoist_constants(functions: dict[str, dict[str, SX]], parameters: SX) -> SX:
    """Moves what depends on parameters alone, such as 10^-pKa, to a function that runs once."""
    places = [(outputs, key) for outputs in functions.values() for key in outputs]
    together = stack(ca.densify(outputs[key]) for outputs, key in places)
    symbols, values = [], []
    if parameters.numel():
        together, symbols, values = ca.extract_parametric(ca.cse(together), parameters)
    first = 0
    for outputs, key in places:
        count = outputs[key].numel()
        outputs[key], first = take(together, range(first, first + count)), first + count
    functions["constants"] = {"values": stack(values)}
    return stack(symbols)


def _divide_early(tape: Tape) -> None:
    """A rate is often a long sum over a capacity, whose inverse need not wait for the sum."""
    for nodes in tape.outputs:
        for position, node in enumerate(nodes):
            operation, *operands = tape.nodes[node]
            if operation == "div":
                tape.nodes += [("inv", operands[1]), ("mul", operands[0], len(tape.nodes))]
                nodes[position] = len(tape.nodes) - 1


def _function(name: str, y: SX, known: SX, outputs: dict[str, SX], tape: Tape) -> tuple[str, int]:
    """The C of one model function, and the scratch space that it needs."""
    inputs = {"y": y, "known": known}
    if len(tape.nodes) + sum(map(len, tape.outputs)) <= MOST_UNROLLED_NODES:
        return c_function(f"model_{name}", inputs, outputs, tape=tape), 0
    return looped_function(f"model_{name}", list(inputs), list(outputs), tape), len(tape.nodes)


def _matrix_tables(
    entries: list[tuple[int, int]], size: int, algebraic_slots: list[int]
) -> dict[str, list[int]]:
    starts = [0] * (size + 1)
    for slot, (_, column) in enumerate(entries):
        starts[column + 1] = slot + 1
    diagonal = [slot for slot, (row, column) in enumerate(entries) if row == column]
    position = {slot: index for index, slot in enumerate(algebraic_slots)}
    return {
        "COLUMN_START": starts,
        "ROW_OF": [row for row, _ in entries],
        "DIAGONAL": diagonal,
        "COLUMN_ORDER": fill_reducing_order(entries, size) if size else [],
        "ALGEBRAIC_SLOT": algebraic_slots,
        "ALGEBRAIC_DIAGONAL": [position[slot] for slot in diagonal if slot in position],
    }


def _model_tables(system: System) -> dict[str, list[int]]:
    blocks = {column: block for block in system.blocks for column in block.columns}
    position = {key: index for index, key in enumerate(symbol_ids(system.x))}
    resets = [
        (number, position[key])
        for number, event in enumerate(system.events)
        for key in symbol_ids(event.targets)
    ]
    return {
        "LEVEL": [blocks[column].level for column in sorted(blocks)],
        "IS_SCALAR": [int(len(blocks[column].columns) == 1) for column in sorted(blocks)],
        "VARIABLE_OF": [unknown.variable_index for unknown in system.states + system.implicit],
        "EVENT_STOPS": [int(event.stops) for event in system.events],
        "RESET_EVENT": [number for number, _ in resets],
        "RESET_STATE": [state for _, state in resets],
        "HAS_HISTORY": [int(delay.history is not None) for delay in system.delays],
    }


def _limits(system: System) -> dict[str, list[float]]:
    unknowns, variables = system.states + system.implicit, system.flat.variables
    return {
        "Y_MIN": [unknown.limits[0] for unknown in unknowns],
        "Y_MAX": [unknown.limits[1] for unknown in unknowns],
        "VARIABLE_MIN": [variable.min for variable in variables],
        "VARIABLE_MAX": [variable.max for variable in variables],
    }
