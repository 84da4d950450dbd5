"""Writes a long tape as loops over index tables, which compile in a moment.

Operations of one kind at one depth of the graph do not depend on each other, so each such group
is a single loop. A discretised tube has thousands of operations, but only a few dozen groups.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

from titrant.codegen.c.statements import Text, c_operation, c_signature
from titrant.codegen.c.text import literal, render
from titrant.core.tape import Tape


def c_array(kind: str, name: str, values: Iterable[object]) -> str:
    """A constant array. C forbids an empty one, so that holds a zero."""
    items = list(map(str, values)) or ["0"]
    rows = (",".join(items[start : start + 24]) for start in range(0, len(items), 24))
    return f"static const {kind} {name}[] = {{" + ",\n".join(rows) + "};\n"


def looped_function(name: str, inputs: list[str], outputs: list[str], tape: Tape) -> str:
    """Like `c_function`, with one more argument: scratch space for every node of the tape."""
    nodes, operands = tape.nodes, tape.operands
    depth: list[int] = []
    for sources in operands:
        depth.append(1 + max(depth[sources[0]], depth[sources[-1]]) if sources else 0)

    def group(index: int) -> tuple[int, str]:
        node = nodes[index]
        return depth[index], f"input {node[1]}" if node[0] == "input" else node[0]

    order = sorted(range(len(nodes)), key=group)
    slot = dict(zip(order, itertools.count()))
    constants: list[str] = []
    indices: list[int] = []
    runs: list[int] = []
    cases: dict[str, tuple[int, str]] = {}
    for (_, kind), grouped in itertools.groupby(order, key=group):
        members = list(grouped)
        if kind == "const":
            constants += [literal(nodes[index][1]) for index in members]
            code, arity = "constants[i]", 0
        elif kind.startswith("input"):
            indices += [nodes[index][2] for index in members]
            code, arity = f"{inputs[nodes[members[0]][1]]}[at[i]]", 1
        else:
            indices += [slot[operand] for index in members for operand in operands[index]]
            arity = len(operands[members[0]])
            cells = [Text(f"w[at[{arity} * i + {offset}]]") for offset in range(arity)]
            code = c_operation(kind, cells).code
        runs += [list(cases).index(kind) if kind in cases else len(cases), len(members)]
        cases[kind] = arity, code
    indices += [slot[node] for output in tape.outputs for node in output]
    return render(
        "looped.c.jinja",
        signature=c_signature(name, inputs, [*outputs, "w"], "double"),
        tables=c_array("double", "constants", constants)
        + c_array("int", "indices", indices)
        + c_array("int", "runs", runs),
        run_count=len(runs) // 2,
        cases=list(cases.values()),
        outputs=[
            (array, len(results)) for array, results in zip(outputs, tape.outputs, strict=True)
        ],
    )
