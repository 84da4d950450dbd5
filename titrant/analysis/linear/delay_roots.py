"""The rightmost roots of det(sI - A - sum A_k exp(-s tau_k)).

They are estimated by Chebyshev collocation (Breda, Maset and Vermiglio, 2005), then refined by
Newton's method on the characteristic matrix itself.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from titrant.core.errors import ModelError, TitrantWarning

LARGEST_COLLOCATION = 2500

Terms = Sequence[tuple[float, np.ndarray]]


def rightmost_roots(A: np.ndarray, terms: Terms, count: int) -> np.ndarray:
    from scipy.linalg import matrix_balance

    _, (scale, _) = matrix_balance(sum((abs(m) for _, m in terms), abs(A)), False, separate=True)
    A, terms = A * scale / scale[:, None], [(tau, m * scale / scale[:, None]) for tau, m in terms]
    longest, most = max(tau for tau, _ in terms), min(LARGEST_COLLOCATION // len(A), 600)
    if most < 16:
        raise ModelError(
            f"Characteristic roots are limited to {LARGEST_COLLOCATION // 16} states, not {len(A)}."
        )
    nodes = min(16 + 4 * count, most)
    while True:
        estimates = np.linalg.eigvals(_generator(A, terms, longest, nodes))
        estimates = estimates[estimates.imag >= 0]
        roots: list[complex] = []
        for estimate in estimates[np.argsort(-estimates.real)]:
            root = _refined(A, terms, estimate) if len(roots) < count else None
            if root is not None:
                roots += [root, root.conjugate()] if estimate.imag else [complex(root.real)]
        # No root to the right of these, or in the right half-plane, oscillates faster than this.
        edge = min([0.0, *(root.real for root in roots)])
        fastest = np.linalg.norm(A - A.T, 2) / 2 + sum(
            np.linalg.norm(matrix, 2) * np.exp(min(-edge * tau, 50)) for tau, matrix in terms
        )
        needed = int(min(fastest * longest + 12, 1e6))
        if nodes >= min(needed, most):
            break
        nodes = min(needed, most, 3 * nodes)
    unstable_reach = np.linalg.norm(A - A.T, 2) / 2 + sum(np.linalg.norm(m, 2) for _, m in terms)
    if unstable_reach * longest > nodes:
        warnings.warn(
            f"Roots with an imaginary part beyond {nodes / longest:.3g} were not searched for, "
            "and could be unstable.",
            TitrantWarning,
            stacklevel=3,
        )
    return np.array(sorted(roots, key=lambda root: (-root.real, -root.imag)))


def _generator(A: np.ndarray, terms: Terms, longest: float, nodes: int) -> np.ndarray:
    """The derivative on a history sampled at Chebyshev points, closed by the equation at 0."""
    from numpy.polynomial import chebyshev

    points, size = np.cos(np.pi * np.arange(nodes + 1) / nodes), len(A)
    to_series = np.linalg.inv(chebyshev.chebvander(points, nodes))
    slopes = chebyshev.chebvander(points, nodes - 1) @ chebyshev.chebder(to_series) * 2 / longest
    generator = np.kron(slopes, np.eye(size))
    generator[:size] = sum(
        np.kron(chebyshev.chebvander([1 - 2 * tau / longest], nodes) @ to_series, matrix)
        for tau, matrix in [(0.0, A), *terms]
    )
    return generator


@np.errstate(all="ignore")
def _refined(A: np.ndarray, terms: Terms, estimate: complex) -> complex | None:
    """The root that an estimate stands for, or None if it is an artefact of the collocation."""
    root, identity = complex(estimate), np.eye(len(A))
    near = 1e-4 * (abs(estimate) + 1e-3 / max(tau for tau, _ in terms))
    for _ in range(60):
        delayed = [(tau, matrix * np.exp(-root * tau)) for tau, matrix in terms]
        value = root * identity - A - sum(matrix for _, matrix in delayed)
        slope = identity + sum(tau * matrix for tau, matrix in delayed)
        try:
            step = 1 / np.trace(np.linalg.solve(value, slope))
        except np.linalg.LinAlgError:
            break
        root -= step
        if not abs(root - estimate) <= near:
            return None
        if abs(step) <= 1e-15 * abs(root):
            break
    return root
