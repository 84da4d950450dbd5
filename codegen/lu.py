"""Plans the sparse LU factorisation of the stepper's matrix, and writes it out for small models."""

from __future__ import annotations

from collections.abc import Sequence

from titrant.codegen.ctext import render
from titrant.equations.structure import pattern

MOST_UNROLLED_SIZE = 80
MOST_UNROLLED_UPDATES = 1500

Entry = tuple[int, int]


def fill_reducing_order(entries: Sequence[Entry], size: int) -> list[int]:
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    rows: list[list[int]] = [[] for _ in range(size)]
    for row, column in entries:
        rows[row].append(column)
    dominant = (pattern(rows, size) + 2.0 * size * eye_array(size)).tocsc()
    return splu(dominant, permc_spec="MMD_AT_PLUS_A").perm_c.argsort().tolist()


def unrolled_lu(entries: Sequence[Entry], size: int) -> str | None:
    """Straight-line C that factors and solves on the diagonal, or None if it would be long."""
    if size > MOST_UNROLLED_SIZE:
        return None
    slot = {entry: position for position, entry in enumerate(entries)}
    original = dict(slot)
    left, pivots, updates = set(range(size)), [], 0
    while left:
        below = {k: [i for i in sorted(left - {k}) if (i, k) in slot] for k in left}
        beside = {k: [j for j in sorted(left - {k}) if (k, j) in slot] for k in left}
        # Markowitz's rule: the pivot that can cause the least fill.
        _, k = min((len(below[k]) * len(beside[k]), k) for k in left)
        left.remove(k)
        updates += len(below[k]) * len(beside[k])
        if updates > MOST_UNROLLED_UPDATES:
            return None
        for i in below[k]:
            for j in beside[k]:
                slot.setdefault((i, j), len(slot))
        pivots.append((k, below[k], beside[k]))
    return render("lu.c.jinja", slot=slot, original=original, pivots=pivots, size=size)
