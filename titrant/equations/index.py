"""Index reduction: differentiates constraints until every highest derivative is determined.

This is the method of Pantelides (1988). What is differentiated is kept as a constraint on the
states, which the engine enforces after every step.
"""

from __future__ import annotations

from dataclasses import dataclass

from casadi import SX

from titrant.core.errors import ModelError, quoted
from titrant.core.quantities import Source
from titrant.core.symbols import elements, stack, take
from titrant.equations.balance import check_balance, lines
from titrant.equations.flat import FlatModel
from titrant.equations.singular import (
    LARGEST_SINGULAR_BLOCK,
    cancelling_weights,
    combine,
    singular_blocks,
)
from titrant.equations.structure import Block, Incidence, match, sort_blocks, surplus

MOST_ROUNDS = 24


@dataclass
class IndexOne:
    """Equations that determine the `highest` derivatives, and constraints on the lower ones."""

    residuals: list[SX]
    sources: list[Source]
    differentiations: list[int]
    constraints: list[SX]
    constraint_sources: list[Source]
    highest: list[int]
    blocks: list[Block]


def reduce_index(flat: FlatModel) -> IndexOne:
    unknowns, count = flat.unknowns, len(flat.variables)
    residuals = elements(flat.left - flat.right)
    form = IndexOne(residuals, list(flat.sources), [0] * count, [], [], list(range(count)), [])
    origins = [[source] for source in flat.sources]
    incidence = Incidence(stack(residuals), unknowns.symbols(), flat.known)
    check_balance(flat, incidence)
    for _ in range(MOST_ROUNDS):
        for index in {index for row in incidence.rows for index in row}:
            variable = unknowns[index].variable_index
            if unknowns[index].order > unknowns[form.highest[variable]].order:
                form.highest[variable] = index
        column = {index: position for position, index in enumerate(form.highest)}
        rows, solvable = (
            [[column[index] for index in row if index in column] for row in table]
            for table in (incidence.rows, incidence.solvable)
        )
        matching = match(solvable, count)
        changed = surplus(solvable, matching, count)
        if empty := [row for row in changed if not incidence.solvable[row]]:
            raise _dependent(flat, [source for row in empty for source in origins[row]], [])
        if changed:
            _differentiate(flat, form, changed)
        else:
            form.blocks = sort_blocks(rows, matching)
            changed = _combine_dependent(flat, form, incidence, origins)
            if not changed:
                return form
        incidence = Incidence(stack(residuals), unknowns.symbols(), flat.known)
    raise _dependent(flat, [source for row in changed for source in origins[row]], [])


def _differentiate(flat: FlatModel, form: IndexOne, rows: list[int]) -> None:
    constraints = [form.residuals[row] for row in rows]
    form.constraints += constraints
    form.constraint_sources += [form.sources[row] for row in rows]
    rates = elements(flat.unknowns.differentiate(stack(constraints)))
    for row, rate in zip(rows, rates, strict=True):
        form.residuals[row] = rate
        form.differentiations[row] += 1


def _combine_dependent(
    flat: FlatModel, form: IndexOne, incidence: Incidence, origins: list[list[Source]]
) -> list[int]:
    """Replace each equation that depends on others by what their combination says instead."""
    residuals, highest = stack(form.residuals), flat.unknowns.symbols(form.highest)
    changed = []
    for block in singular_blocks(residuals, highest, form.blocks):
        indices = [form.highest[column] for column in block.columns]
        sources = [source for row in block.rows for source in origins[row]]
        if len(block.rows) > LARGEST_SINGULAR_BLOCK:
            raise ModelError(
                f"{len(block.rows)} coupled equations are singular; the limit for reducing such a "
                f"block is {LARGEST_SINGULAR_BLOCK}. State the constraint among "
                f"them:{lines(sources)}"
            )
        if any(incidence.slope(row, indices) is None for row in block.rows):
            raise _dependent(flat, sources, indices)
        dependent = take(residuals, block.rows)
        for local, weights in cancelling_weights(dependent, take(highest, block.columns)).items():
            row = block.rows[local]
            form.residuals[row] = combine(dependent, weights, highest)
            origins[row] = [source for other in weights for source in origins[block.rows[other]]]
            changed.append(row)
            if not Incidence(form.residuals[row], flat.unknowns.symbols(), flat.known).solvable[0]:
                raise _dependent(flat, origins[row], indices)
    return changed


def _dependent(flat: FlatModel, sources: list[Source], indices: list[int]) -> ModelError:
    names = quoted(flat.unknowns[index].name for index in indices) or "their variables"
    return ModelError(
        f"These equations repeat or contradict each other, so they do not determine {names}. "
        f"Replace one with an independent equation:{lines(sources)}"
    )
