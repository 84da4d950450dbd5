"""A control law as a C header and source. Simulation and export both use these two files."""

from __future__ import annotations

import math
import re

from titrant.codegen.c.interface import Field, Interface
from titrant.codegen.c.statements import StatementWriter, c_function
from titrant.codegen.c.text import identifiers, literal, render
from titrant.core.symbols import stack
from titrant.core.tape import BINARY, UNARY, Tape
from titrant.sampled.status import Status
from titrant.version import VERSION

_OUR_LOCALS = re.compile(r"s|in|out|status|i|t\d+|(next|demand|limited|row|stored|given|result)_.*")
_LIBRARY_NAMES = {"isfinite", *UNARY, *BINARY, *(f"{name}f" for name in UNARY + BINARY)}


def controller_source(interface: Interface) -> dict[str, str]:
    """The text of the two files, by name."""
    law, real = interface.law, interface.real
    safe = Tape([law.remembered], [stack(output.safe for output in law.outputs)])
    safe_writer = StatementWriter(safe, [_memory_cells(interface)], real)
    source = render(
        "controller.c.jinja",
        **_context(interface),
        safe_values=safe_writer.values(safe.outputs[0]),
        safe_lines=safe_writer.lines,
        operations=[_operation(interface, number) for number in range(len(law.operations))],
        measurement_tests=_range_tests(interface.inputs, "in", real),
        parameter_tests=_range_tests(interface.parameters, "s", real),
        **_step_body(interface),
    )
    return {f"{interface.prefix}.h": controller_header(interface), f"{interface.prefix}.c": source}


def controller_header(interface: Interface) -> str:
    return render("controller.h.jinja", **_context(interface))


def _context(interface: Interface) -> dict[str, object]:
    names = {name: getattr(interface, name) for name in ("law", "real", "prefix", "macro")}
    return {"c": interface, **names, "version": VERSION, "statuses": Status}


def _memory_cells(interface: Interface) -> list[str]:
    return [
        f"s->{cell}" for field in interface.parameters + interface.states for cell in field.cells
    ]


def _range_tests(fields: list[Field], struct: str, real: str) -> list[str]:
    return [
        f"{struct}->{cell} {sign} {literal(bound, real)}"
        for field in fields
        for cell, member in zip(field.cells, field.members, strict=True)
        for sign, bound in (("<", member.min), (">", member.max))
        if math.isfinite(bound)
    ]


def _operation(interface: Interface, number: int) -> str:
    operation, name = interface.law.operations[number], f"{interface.prefix}_operation_{number}"
    functions = [
        c_function(f"{name}_{part}", inputs, outputs, interface.real)
        for part, (inputs, outputs) in operation.functions().items()
    ]
    definition = render(
        f"{type(operation).__name__.lower()}.c.jinja",
        c=interface,
        op=operation,
        name=name,
        real=interface.real,
        macro=interface.macro,
        f="f" if interface.real == "float" else "",
    )
    return "\n".join([*functions, definition])


def _step_body(interface: Interface) -> dict[str, object]:
    """The statements of the step, and the C expression for each thing that it produces."""
    law, real = interface.law, interface.real
    tape, labelled, demands, limited, updates, stores, arguments = law.step_tape()
    spelling = identifiers(law.labels, _LIBRARY_NAMES | interface.reserved)
    labels = {
        node: f"my_{spelling[name]}" if _OUR_LOCALS.fullmatch(spelling[name]) else spelling[name]
        for name, node in zip(law.labels, labelled, strict=True)
    }
    for node, output in zip(demands, law.outputs, strict=True):
        labels.setdefault(node, f"demand_{interface.spelling[output.name]}")
    cells = [
        [f"in->{field.name}" for field in interface.inputs],
        _memory_cells(interface),
        [
            f"result_{number}[{i}]"
            for number, operation in enumerate(law.operations)
            for i in range(operation.results.numel())
        ],
    ]
    writer = StatementWriter(tape, cells, real, labels)
    for number, (operation, nodes) in enumerate(zip(law.operations, arguments, strict=True)):
        given = ", ".join(writer.values(nodes)) or "0"
        call = f"{interface.prefix}_operation_{number}(s, given_{number}, result_{number})"
        writer.lines += [
            f"const {real} given_{number}[] = {{{given}}};",
            f"{real} result_{number}[{operation.results.numel()}];",
            f"if ((status = {call}) != 0) return {interface.prefix}_fail(s, out, status);",
        ]
    outputs = zip(law.outputs, writer.values(demands), writer.values(limited), strict=True)
    values = iter(writer.values(updates))
    return {
        "outputs": [(interface.spelling[output.name], *texts) for output, *texts in outputs],
        "updates": [(field, [next(values) for _ in field.members]) for field in interface.states],
        "stores": [
            (interface.spelling[table.name], len(table.values), writer.values(nodes))
            for (table, _, _), nodes in zip(law.stores, stores, strict=True)
        ],
        "lines": writer.lines,
    }
