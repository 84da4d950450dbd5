"""Exports a model or a controller as an FMU for co-simulation, by the FMI 3.0 standard."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from titrant.codegen.c.controller import controller_source
from titrant.codegen.c.interface import Interface
from titrant.codegen.c.looped import c_array
from titrant.codegen.c.statements import c_function
from titrant.codegen.c.text import literal, string_literal
from titrant.codegen.fmi.package import FmuVariable, Unit, write_fmu
from titrant.codegen.runtime.plant import plant_source
from titrant.codegen.runtime.protocol import Outcome
from titrant.core.errors import ModelError
from titrant.core.files import PathLike
from titrant.core.quantities import Quantity
from titrant.core.symbols import stack
from titrant.equations.model import Model
from titrant.sampled.controller import Controller
from titrant.sampled.law import Law
from titrant.simulation.settings import settings_of

_FAILURES = {
    Outcome.OUT_OF_RANGE: "a variable leaves its range: ",
    Outcome.NO_SOLUTION: "no solution was found for ",
    Outcome.STEP_TOO_SMALL: "no step is short enough for ",
    Outcome.SINGULAR: "the equations no longer determine ",
}


def export_fmu(subject: Model | Controller, path: PathLike) -> Path:
    """Write `subject` as an FMU with its sources and this platform's binary, and return the path.

    `path` is a file that ends in .fmu, or a folder.
    """
    if isinstance(subject, Model):
        return write_fmu(_model_unit(subject), path)
    if isinstance(subject, Controller):
        return write_fmu(_controller_unit(subject.derived(Law)), path)
    raise ModelError(f"export_fmu takes a Model or a Controller, not {type(subject).__name__}.")


def _variable(q: Quantity, role: str, start: float | None) -> FmuVariable:
    return FmuVariable(q.name, role, start, q.unit, q.description, q.min, q.max)


def _model_unit(model: Model) -> Unit:
    system = model.reduced()
    flat, defaults = system.flat, settings_of(system)
    settings = defaults.defaults[:]
    starts = defaults.start_values(settings, None)
    solved = defaults.needs_solving(starts)
    defaults.solve_start(settings, starts, {}, 0.0)
    numbers = settings[defaults.layout.y : defaults.layout.atol]
    # A start value made of parameters follows them; one that had to be solved for is kept as it is.
    follows = [not solved and s.variable_index in defaults.computed for s in system.states]
    settable = [
        state.is_declared and not flag for state, flag in zip(system.states, follows, strict=True)
    ]
    exact = {
        s.variable_index: x
        for s, x, flag in zip(system.states, numbers, settable, strict=False)
        if flag
    }
    formulas = stack(
        s.variable.value if flag else x
        for s, x, flag in zip(system.states, numbers, follows, strict=False)
    )
    failures = [
        _FAILURES.get(outcome, f"the solver failed with {outcome.name}") for outcome in Outcome
    ]
    return Unit(
        model.name,
        model.description,
        [
            *(_variable(q, "output", exact.get(index)) for index, q in enumerate(flat.variables)),
            *(
                _variable(q, "fixed" if i in flat.unknowns.curved_inputs else "input", q.value)
                for i, q in enumerate(flat.inputs)
            ),
            *(_variable(q, "fixed", q.value) for q in flat.parameters),
        ],
        plant_source(system).files,
        "plant.c",
        "model_unit.c",
        {"READS_TIME": int(defaults.reads_time)},
        [
            c_array("double", "DEFAULT_SETTINGS", map(literal, settings)),
            c_array("int", "IS_SETTABLE_STATE", map(int, settable)),
            c_array("char *const", "FAILURES", map(string_literal, failures)),
            c_function("start_values", {"p": flat.p}, {"x": formulas}),
        ],
    )


def _controller_unit(law: Law) -> Unit:
    interface = Interface(law)
    text = "0 if the last step succeeded; see the header in sources"
    return Unit(
        law.name,
        law.description,
        [
            *(
                FmuVariable(output.name, "output", None, output.unit, output.description)
                for output in law.outputs
            ),
            FmuVariable("status", "output", None, "", text),
            *(
                _variable(q, "measurement", float(np.clip(0, q.min, q.max)))
                for q in law.measurements
            ),
            *(_variable(q, "tunable", q.value) for q in law.parameters),
        ],
        {f"controller/{name}": text for name, text in controller_source(interface).items()},
        f"controller/{interface.prefix}.c",
        "controller_unit.c",
        {
            "CONTROLLER(part)": f"{interface.prefix}_##part",
            "SAMPLE_TIME": literal(law.dt),
            "N_OUTPUTS": len(law.outputs),
            "N_INPUTS": len(law.measurements),
            "N_PARAMETERS": len(law.parameters),
        },
        [],
        law.dt,
    )
