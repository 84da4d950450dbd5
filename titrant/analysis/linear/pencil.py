"""The finite zeros of many systems at once, from the pencil [[A - sI, B], [C, D]].

The zeros at infinity are deflated first (Emami-Naeini and Van Dooren, 1982), so rounding cannot
turn them into large finite ones. Each array here has the systems along its first axis.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

NEGLIGIBLE = 1e-12
"""An entry this small beside the balanced system is taken as zero."""

_Reduced = Iterator[tuple[np.ndarray, np.ndarray, int]]


def invariant_zeros(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> np.ndarray:
    """A row of zeros for each system, padded with NaN to the number of states."""
    from scipy.linalg.lapack import dggev

    count, states = A.shape[:2]
    zeros = np.full((count, states), np.nan, dtype=complex)
    if not states:
        return zeros
    matrix, rate = _balanced(np.block([[A, B], [C, D]]), states)
    for members, wide, size in _deflated(np.arange(count), matrix, states):
        for chosen, square, n in _deflated(members, wide.swapaxes(1, 2), size):
            if not n:
                continue
            # Within the null space of [C D], what is left is a regular n-by-n pencil.
            ports = square.shape[1] - n
            basis = np.linalg.svd(square[:, n:])[2][:, ports:].swapaxes(1, 2)
            for member, left, right in zip(
                chosen, square[:, :n] @ basis, basis[:, :n], strict=True
            ):
                real, imaginary, scale, *_ = dggev(left, right, compute_vl=0, compute_vr=0)
                zeros[member, :n] = (real + 1j * imaginary) / scale
    return zeros * rate[:, None]


def _balanced(matrix: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Rescale time, states, inputs and outputs by powers of two, to bring the entries near 1."""

    def power_of_two(ratio: np.ndarray) -> np.ndarray:
        return np.exp2(np.round(np.log2(np.where(ratio > 0, ratio, 1))))

    # The spectral radius of |A| is a rate that no scaling of the states can change.
    rate = power_of_two(np.abs(np.linalg.eigvals(np.abs(matrix[:, :n, :n]))).max(axis=1))
    matrix[:, :n] /= rate[:, None, None]
    for _ in range(200):
        inputs = power_of_two(np.abs(matrix[:, :, n:]).max(axis=1))
        matrix[:, :, n:] /= inputs[:, None, :]
        outputs = power_of_two(np.abs(matrix[:, n:]).max(axis=2))
        matrix[:, n:] /= outputs[:, :, None]
        moved = (inputs != 1).any() or (outputs != 1).any()
        for state in range(n):
            row, column = np.abs(matrix[:, state]), np.abs(matrix[:, :, state])
            row[:, state] = column[:, state] = 0
            into, out_of = row.max(axis=1), column.max(axis=1)
            into, out_of = np.where(into > 0, into, 1), np.where(out_of > 0, out_of, 1)
            factor = np.exp2(np.trunc((np.log2(into) - np.log2(out_of)) / 2))
            matrix[:, state] /= factor[:, None]
            matrix[:, :, state] *= factor[:, None]
            moved = moved or (factor != 1).any()
        if not moved:
            break
    return matrix, rate


def _by_rank(singular_values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    ranks = np.sum(singular_values > NEGLIGIBLE, axis=1)
    return ((int(rank), ranks == rank) for rank in np.unique(ranks))


def _deflated(members: np.ndarray, matrix: np.ndarray, n: int) -> _Reduced:
    """Smaller systems with the same finite zeros, in which D has full row rank."""
    pending = [(members, matrix, n)]
    while pending:
        members, matrix, n = pending.pop()
        rotation, singular, _ = np.linalg.svd(matrix[:, n:, n:])
        for rank, chosen in _by_rank(singular):
            system = matrix[chosen]
            system[:, n:] = rotation[chosen].swapaxes(1, 2) @ system[:, n:]
            # These outputs have no feedthrough, so at a zero the states that they see are 0.
            _, strengths, directions = np.linalg.svd(system[:, n + rank :, :n])
            for seen, subset in _by_rank(strengths):
                kept, indices = system[subset, : n + rank], members[chosen][subset]
                if not seen:
                    yield indices, kept, n
                    continue
                basis = directions[subset, ::-1]
                kept[:, :n] = basis @ kept[:, :n]
                kept[:, :, :n] = kept[:, :, :n] @ basis.swapaxes(1, 2)
                pending.append((indices, np.delete(kept, np.s_[n - seen : n], axis=2), n - seen))
