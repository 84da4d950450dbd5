"""Chooses how the stepper's matrix is factored, and writes that out for a small model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from casadi import DM, Sparsity

from titrant.codegen.c.text import render

MOST_UNROLLED_SIZE = 80
MOST_UNROLLED_UPDATES = 1500

Entry = tuple[int, int]


LARGEST_FULL_SIZE = 2000
# A product costs this share of an indexed one where its factors lie side by side.
_IN_A_BAND, _IN_A_FULL_MATRIX = 0.35, 0.07


class Factoring(NamedTuple):
    """The costs are in operations of the model, roughly."""

    macros: dict[str, int]
    tables: dict[str, list[int]]
    factor_cost: float
    solve_cost: float
    unrolled: str | None = None


def plan_factoring(pattern: Sparsity) -> Factoring:
    """The cheapest of straight-line code, a band, a full matrix and a sparse one."""
    size, symmetric = pattern.size1(), pattern + pattern.T
    order = symmetric.amd() if size > 2 else list(range(size))
    tables = {"COLUMN_ORDER": order}
    counts = _column_counts(symmetric, order)
    work, fill = float(counts @ counts), 2.0 * counts.sum() + size
    entries = list(zip(*pattern.get_triplet(), strict=True)) if size <= MOST_UNROLLED_SIZE else []
    if entries and (unrolled := unrolled_lu(entries, size)):
        return Factoring({}, tables, 0.5 * work + 4 * size, 0.7 * fill, unrolled)
    plans = [Factoring({}, tables, 3 * (work + fill) + 30 * size, 2.5 * fill + 12 * size)]
    if 0 < size <= LARGEST_FULL_SIZE:
        is_cached = 8 * size**2 < 2**20
        costs = (
            3 * _IN_A_FULL_MATRIX * size**3 / 3 + 10 * size**2,
            (0.2 if is_cached else 0.5) * size**2,
        )
        plans.append(Factoring({"IS_FULL": 1}, tables, *costs))
    if size:
        place, below, above = _band(pattern, symmetric)
        width = below + above + 1
        costs = size * (3 * _IN_A_BAND * below * above + 3 * width + 10), size * (width + 10)
        macros = {"BAND_BELOW": below, "BAND_ABOVE": above}
        plans.append(Factoring(macros, tables | {"BAND_PLACE": place}, *costs))
    return min(plans, key=lambda plan: plan.factor_cost + 10 * plan.solve_cost)


def _column_counts(symmetric: Sparsity, order: list[int]) -> np.ndarray:
    """Of the factor's entries below the diagonal. A column has those of its children."""
    starts, rows = symmetric.colind(), np.argsort(order)[symmetric.row()].tolist() if order else []
    passed: dict[int, set[int]] = {}
    counts = np.zeros(len(order))
    for step, column in enumerate(order):
        below = passed.pop(step, set())
        below.update(row for row in rows[starts[column] : starts[column + 1]] if row > step)
        below.discard(step)
        counts[step] = len(below)
        if below:
            other = passed.setdefault(parent := min(below), below)
            smaller, passed[parent] = sorted((below, other), key=len)
            if smaller is not passed[parent]:
                passed[parent] |= smaller
    return counts


def _band(pattern: Sparsity, symmetric: Sparsity) -> tuple[list[int], int, int]:
    """Each unknown's place, as declared or by reverse Cuthill-McKee; and the two widths."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows, columns = map(np.array, pattern.get_triplet())
    order = reverse_cuthill_mckee(DM.ones(symmetric).sparse(), symmetric_mode=True)
    places = np.arange(order.size), np.argsort(order)
    place = min(places, key=lambda place: np.ptp(place[rows] - place[columns]))
    offsets = place[rows] - place[columns]
    return place.tolist(), int(offsets.max()), -int(offsets.min())


def unrolled_lu(entries: Sequence[Entry], size: int) -> str | None:
    """Straight-line C that factors and solves on the diagonal, or None if it would be long."""
    slot = {entry: position for position, entry in enumerate(entries)}
    original = dict(slot)
    left, pivots, updates, depth = set(range(size)), [], 0, [0] * size
    while left:
        below = {k: [i for i in sorted(left - {k}) if (i, k) in slot] for k in left}
        beside = {k: [j for j in sorted(left - {k}) if (k, j) in slot] for k in left}
        # Markowitz's rule, the pivot that can cause the least fill; and among those the one that
        # waits for the fewest others, since a small solve is as slow as its longest chain.
        *_, k = min((len(below[k]) * len(beside[k]), depth[k], k) for k in left)
        left.remove(k)
        for later in below[k] + beside[k]:
            depth[later] = max(depth[later], depth[k] + 1)
        updates += len(below[k]) * len(beside[k])
        if updates > MOST_UNROLLED_UPDATES:
            return None
        for i in below[k]:
            for j in beside[k]:
                slot.setdefault((i, j), len(slot))
        pivots.append((k, below[k], beside[k]))
    # In the solve, what is known last is used last.
    place = {k: position for position, (k, _, _) in enumerate(pivots)}
    for _, _, columns in pivots:
        columns.sort(key=lambda j: -place[j])
    return render("lu.c.jinja", slot=slot, original=original, pivots=pivots, size=size)
