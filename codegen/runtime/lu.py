"""Plans the sparse LU factorisation of the stepper's matrix, and writes it out for small models."""

from __future__ import annotations

from collections.abc import Sequence

from titrant.codegen.c.text import render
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
