"""A model as SciPy takes it, written as well as by hand, for comparing speed."""

from __future__ import annotations

import bisect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from casadi import SX
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import brentq, root

from titrant.core.errors import ModelError
from titrant.core.symbols import depends_on, jacobian, stack, substitute
from titrant.core.typeset import abbreviated
from titrant.equations.switches import as_branches
from titrant.equations.system import System
from titrant.simulation.result import Result
from titrant.simulation.settings import settings_of
from titrant.simulation.simulator import FEWEST_STEPS_WITH_TIME

MOST_STATES = 200


def python_function(
    expressions: SX, *arguments: SX, as_tuple: bool = False
) -> Callable[..., list[float]]:
    """Plain Python on lists of floats, in which each repeated part is computed once."""
    groups = [
        [sp.Symbol(f"x{i}_{j}") for j in range(argument.numel())]
        for i, argument in enumerate(arguments)
    ]
    names = [symbol for group in groups for symbol in group]
    values, parts = abbreviated(
        expressions, stack(arguments), names, sp.numbered_symbols("w").__next__, 2
    )
    return sp.lambdify(
        groups,
        tuple(values) if as_tuple else values,
        "math",
        cse=lambda outputs: (parts, outputs),
        docstring_limit=0,
    )


class ScipyPlant:
    """The right-hand side, with the numbers of the run `like` folded in.

    Implicit variables are solved inside it, and only if the rates need them. A delay is handled by
    the method of steps.
    """

    def __init__(self, system: System, like: Result):
        flat, self.system = system.flat, system
        if (
            system.events
            or system.constraint_sources
            or system.uses_slopes
            or system.varying_delays
            or not 0 < len(system.states) <= MOST_STATES
        ):
            raise ModelError(
                f"The comparison needs 1 to {MOST_STATES} states, and covers no events, nonlinear "
                "constraints, varying delays or derivatives of inputs."
            )
        self.parameters = stack(like.parameters[name] for name in system.parameter_names)
        delayed = stack(delay.expression for delay in system.delays)
        taus = {float(substitute(delay.tau, flat.p, self.parameters)) for delay in system.delays}
        if (
            len(taus) > 1
            or depends_on(delayed, stack([system.z, flat.u, flat.delayed]))
            or any(d.history is not None for d in system.delays)
        ):
            raise ModelError(
                "The comparison covers one delay time, on states, with the default history."
            )
        self.tau = taus.pop() if taus else None
        self._rates, self._residuals = self._function(system.ode), self._function(system.algebraic)
        self._observe, self._delayed = self._function(system.recorded), self._function(delayed)
        self._slopes = self._function(
            jacobian(as_branches(stack([system.ode, system.algebraic])), system.y).T[:]
        )
        self._rates_need_z = depends_on(system.ode, system.z)
        self.first = [
            float((like[u.name] if u.is_declared else like.internal(u.name))[0])
            for u in system.states + system.implicit
        ]
        self.count = len(system.states)
        # The same cap as titrant's own, without which a short forcing could be stepped over.
        span = np.ptp(like.t) if settings_of(system).reads_time else np.inf
        self.max_step = float(span) / FEWEST_STEPS_WITH_TIME

    def _function(self, expression: SX) -> Callable[..., list[float]]:
        system, flat = self.system, self.system.flat
        folded = substitute(as_branches(expression), flat.p, self.parameters)
        return python_function(folded, flat.time, system.x, system.z, flat.u, flat.delayed)

    def reset(self, start: float, rtol: float) -> list[float]:
        """The first state."""
        self.start, self.rtol, self.z = start, rtol, self.first[self.count :]
        self.ends: list[float] = []
        self.pieces: list[Callable[[float], Any]] = []
        return self.first[: self.count]

    def _past(self, t: float, u: list[float]) -> list[float]:
        if self.tau is None:
            return []
        then, x = t - self.tau, self.first[: self.count]
        if then > self.start and self.pieces:
            x = self.pieces[min(bisect.bisect_left(self.ends, then), len(self.pieces) - 1)](
                then
            ).tolist()
        return self._delayed([max(then, self.start)], x, self.z, u, [0.0] * len(self.system.delays))

    def _solve(self, t: list[float], x: list[float], u: list[float], past: list[float]) -> None:
        if len(self.z) != 1 or not self.system.implicit[0].variable.bracketed:
            self.z = root(
                lambda z: self._residuals(t, x, z.tolist(), u, past), self.z, tol=1e-2 * self.rtol
            ).x.tolist()
            return
        (low, high), (last,), residuals = self.system.implicit[0].limits, self.z, self._residuals

        def residual(z: float) -> float:
            return residuals(t, x, [z], u, past)[0]

        # A narrow bracket around the last value saves most of the iterations.
        for width in (0.003 * (high - low), 0.05 * (high - low), high - low):
            try:
                self.z = [
                    brentq(
                        residual,
                        max(last - width, low),
                        min(last + width, high),
                        xtol=1e-2 * self.rtol,
                    )
                ]
            except ValueError:
                continue
            return
        raise ArithmeticError("no root")

    def observe(self, t: float, x: list[float], u: list[float]) -> list[float]:
        past = self._past(t, u)
        if self.z:
            self._solve([t], x, u, past)
        return self._observe([t], x, self.z, u, past)

    def advance(
        self,
        method: str,
        x: list[float],
        times: list[float],
        inputs: Callable[[float], list[float]] | list[float],
        atol: np.ndarray,
        use_jacobian: bool,
    ) -> list[list[float]]:
        """The states at the times after the first."""
        n, size, plain = self.count, len(self.first), self._rates

        def arguments(t: float, state: np.ndarray, solve: bool) -> tuple[list[float], ...]:
            x, u = state.tolist(), inputs if isinstance(inputs, list) else inputs(t)
            past = self._past(t, u)
            if solve:
                self._solve([t], x, u, past)
            return [t], x, self.z, u, past

        def general(t: float, state: np.ndarray) -> list[float]:
            return plain(*arguments(t, state, self._rates_need_z))

        def direct(t: float, state: np.ndarray) -> list[float]:
            return plain((t,), state.tolist(), (), inputs, ())

        def slopes(t: float, state: np.ndarray) -> np.ndarray:
            full = np.array(self._slopes(*arguments(t, state, self._rates_need_z))).reshape(
                size, size
            )
            return (
                full[:n, :n] - full[:n, n:] @ np.linalg.solve(full[n:, n:], full[n:, :n])
                if self._rates_need_z
                else full[:n, :n]
            )

        rates = direct if size == n and self.tau is None and isinstance(inputs, list) else general
        if method == "odeint":
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                options = {"rtol": self.rtol, "atol": atol, "mxstep": 10**6, "tfirst": True}
                options |= {"hmax": self.max_step} if self.max_step < np.inf else {}
                return odeint(rates, x, times, Dfun=slopes if use_jacobian else None, **options)[
                    1:
                ].tolist()
        found = solve_ivp(
            rates,
            (times[0], times[-1]),
            x,
            method,
            t_eval=times[1:] if len(times) > 2 else None,
            dense_output=self.tau is not None,
            rtol=max(self.rtol, 3e-14),
            atol=atol,
            max_step=self.max_step,
            **({"jac": slopes} if use_jacobian else {}),
        )
        if not found.success:
            raise ArithmeticError(found.message)
        if self.tau is not None:
            self.ends.append(times[-1])
            self.pieces.append(found.sol)
        return found.y.T[1 - len(times) :].tolist()
