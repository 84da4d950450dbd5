"""Solves what is linear symbolically, and leaves the rest implicit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca
from casadi import SX

from titrant.core.quantities import Source
from titrant.core.symbols import directional, elements, jacobian, stack, substitute, take
from titrant.equations.flat import FlatModel
from titrant.equations.structure import Block, Incidence, match, sort_blocks

# Substituting along a long loop is a shooting method, and as unstable.
LARGEST_TORN_BLOCK = 16
# Cramer's rule needs no pivot that might vanish, but grows as a factorial.
LARGEST_CRAMER_BLOCK = 3


@dataclass
class Remaining:
    """Equations still unsolved, the unknowns that they are for, and what is solved so far."""

    flat: FlatModel
    residuals: SX
    sources: list[Source]
    unknowns: list[int]
    solved: list[tuple[int, SX, Source]] = field(default_factory=list)
    """(unknown, value, equation). A value may use unknowns solved in a later round."""
    rounds: list[tuple[SX, SX]] = field(default_factory=list)

    def incidence(self) -> Incidence:
        table, unsolved = self.flat.unknowns, set(self.unknowns)
        others = table.symbols([index for index in range(len(table)) if index not in unsolved])
        return Incidence(
            self.residuals, table.symbols(self.unknowns), stack([others, self.flat.known])
        )

    def eliminate(self, solutions: list[tuple[int, int, SX]]) -> None:
        """Take out each (row, column, value). A value may use the columns listed before it."""
        rows, columns, values = zip(*solutions, strict=True)
        symbols = self.flat.unknowns.symbols([self.unknowns[column] for column in columns])
        kept = sorted(set(range(len(self.sources))) - set(rows))
        (resolved,), (self.residuals,) = ca.substitute_inplace(
            [symbols], [stack(values)], [take(self.residuals, kept)], False
        )
        self.rounds.append((symbols, resolved))
        self.solved += [
            (self.unknowns[column], value, self.sources[row]) for row, column, value in solutions
        ]
        self.sources = [self.sources[row] for row in kept]
        gone = set(columns)
        self.unknowns = [index for column, index in enumerate(self.unknowns) if column not in gone]

    def resolve(self, expression: SX) -> SX:
        for symbols, values in self.rounds:
            expression = substitute(expression, symbols, values)
        return expression


def solve_explicit(remaining: Remaining) -> list[Block]:
    """Eliminate what can be from a square system, and return the blocks left implicit."""
    while remaining.unknowns:
        incidence = remaining.incidence()
        matching = match(incidence.solvable, len(remaining.unknowns))
        blocks = sort_blocks(incidence.rows, matching)
        pivots = [_pivot(remaining, incidence, block) for block in blocks]
        values = _isolate(remaining, incidence, [pivot for pivot in pivots if pivot])
        solutions = []
        for block, pivot in zip(blocks, pivots, strict=True):
            if pivot:
                solutions.append((*pivot, values[pivot[0]]))
            elif len(block.rows) <= LARGEST_CRAMER_BLOCK and _is_linear(incidence, block):
                solutions += _cramer(remaining, block)
        if not solutions:
            return blocks
        remaining.eliminate(solutions)
    return []


def drop_dependent_states(remaining: Remaining, rank: Callable[[int], int | None]) -> None:
    """Solve constraints for states, where a constant coefficient makes that choice always valid.

    Unknowns of lowest `rank` go first; those of rank None stay.
    """
    while remaining.sources:
        incidence = remaining.incidence()
        ranks = [rank(index) for index in remaining.unknowns]
        options = sorted(
            (ranks[column] or 0, -column, row)
            for row, columns in enumerate(incidence.solvable)
            for column in columns
            if ranks[column] is not None and _is_constant(incidence.slope(row, [column]))
        )
        pivots: dict[int, int] = {}
        chosen: set[int] = set()
        mentioned: set[int] = set()
        best: dict[int, int] = {}
        for preference, negated, row in options:
            independent = -negated not in mentioned and chosen.isdisjoint(incidence.rows[row])
            if best.setdefault(row, preference) == preference and row not in pivots and independent:
                pivots[row] = -negated
                chosen.add(-negated)
                mentioned.update(incidence.rows[row])
        if not pivots:
            return
        values = _isolate(remaining, incidence, list(pivots.items()))
        remaining.eliminate([(row, column, values[row]) for row, column in pivots.items()])


def _is_constant(slope: float | None) -> bool:
    return slope is not None and math.isfinite(slope) and slope != 0


def _is_linear(incidence: Incidence, block: Block) -> bool:
    return all(incidence.slope(row, block.columns) is not None for row in block.rows)


def _pivot(remaining: Remaining, incidence: Incidence, block: Block) -> tuple[int, int] | None:
    """An equation of the block that can safely be solved for one of its unknowns."""
    if len(block.rows) > LARGEST_TORN_BLOCK:
        return None
    linear = _is_linear(incidence, block)
    if len(block.rows) == 1:
        return (block.rows[0], block.columns[0]) if linear else None
    options = [
        (len(incidence.rows[row]), -abs(slope or 0), row, column)
        for row in block.rows
        for column in sorted(set(incidence.solvable[row]) & set(block.columns))
        if (linear or not remaining.flat.unknowns[remaining.unknowns[column]].is_hinted)
        and _is_constant(slope := incidence.slope(row, [column]))
    ]
    return min(options)[2:] if options else None


def _isolate(
    remaining: Remaining, incidence: Incidence, pivots: list[tuple[int, int]]
) -> dict[int, SX]:
    """Solve each row for its column. Rows that do not interfere share one call to CasADi."""
    batches: list[tuple[list[tuple[int, int]], set[int], set[int]]] = []
    for row, column in pivots:
        held = incidence.rows[row]
        batch = next((b for b in batches if column not in b[2] and b[1].isdisjoint(held)), None)
        if batch is None:
            batches.append(batch := ([], set(), set()))
        batch[0].append((row, column))
        batch[1].add(column)
        batch[2].update(held)
    values: dict[int, SX] = {}
    for members, _, _ in batches:
        rows = [row for row, _ in members]
        residuals = take(remaining.residuals, rows)
        symbols = remaining.flat.unknowns.symbols([remaining.unknowns[c] for _, c in members])
        zeros = SX.zeros(len(rows))
        slopes = directional(residuals, symbols, SX.ones(len(rows)))
        at_zero = substitute(stack([residuals, slopes]), symbols, zeros)
        solution = -at_zero[: len(rows)] / at_zero[len(rows) :]
        values |= dict(zip(rows, elements(solution), strict=True))
    return values


def _cramer(remaining: Remaining, block: Block) -> list[tuple[int, int, SX]]:
    residuals = take(remaining.residuals, block.rows)
    symbols = remaining.flat.unknowns.symbols([remaining.unknowns[c] for c in block.columns])
    zeros = SX.zeros(len(block.rows))
    matrix = ca.densify(substitute(jacobian(residuals, symbols), symbols, zeros))
    values = -(ca.adj(matrix) @ substitute(residuals, symbols, zeros)) / ca.det(matrix)
    return list(zip(block.rows, block.columns, elements(values), strict=True))
