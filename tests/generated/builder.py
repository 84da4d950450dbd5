"""Writes a problem with a known solution as a model, in one of many forms that must all agree."""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

import titrant as tt

T = ca.SX.sym("T")
"""The problem's own time, which runs from 0 to its span, whatever the model's clock shows."""


@dataclass
class Form:
    """Rewrites that must not change a result."""

    shuffles: bool
    parameter_share: float
    scales: bool
    """Whether variables get units from 1e-15 to 1e9, and equations factors as wide."""
    time_unit: float
    shift: float
    has_clock: bool
    """Whether time is a state, so that the engine sees no forcing and takes long steps."""
    outputs: int
    is_continued: bool
    rtol: float

    @classmethod
    def draw(cls, rng):
        return cls(
            shuffles=rng.random() < 0.7,
            parameter_share=rng.choice([0, 0.5, 1]),
            scales=rng.random() < 0.5,
            time_unit=10.0 ** rng.choice([0, 0, -6, -2, 3, 7]),
            shift=rng.choice([0, 0, -3.7, 1000.3]),
            has_clock=rng.random() < 0.5,
            outputs=rng.choice([2, 3, 12, 101, 700]),
            is_continued=rng.random() < 0.2,
            rtol=rng.choice([1e-6, 1e-6, 1e-6, 1e-4, 1e-9]),
        )


@dataclass
class Answer:
    unit: float
    exact: object
    """An expression of T, or a function of an array of times."""
    is_relative: bool
    """Whether even its smallest values must be right to their own size."""


@dataclass
class Builder:
    rng: np.random.Generator
    form: Form
    span: float = 10.0
    must_fail: bool = False
    answers: dict = field(default_factory=dict)
    inputs: dict = field(default_factory=dict)

    def __post_init__(self):
        self.model, self._equations, self._time = tt.Model("generated"), [], None
        self._symbols, self._solutions, self.atol = [], [], {}

    def between(self, low, high):
        return float(self.rng.uniform(low, high))

    def decades(self, low, high):
        return 10.0 ** self.between(low, high)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, value):
        if self.rng.random() < self.form.parameter_share:
            return self.model.parameter(f"p{len(self.model.parameters)}", value)
        return value

    def clock_time(self, time):
        return (time + self.form.shift) * self.form.time_unit

    @property
    def time(self):
        """The model's time as the problem's, which a history may read too."""
        return self.model.time / self.form.time_unit - self.form.shift

    @property
    def t(self):
        if self._time is None and self.form.has_clock:
            self._time = self.state(T, start=0.0)
            self.equation(self.der(self._time), 1)
        return self.time if self._time is None else self._time

    def variable(self, exact, *, start=None, guess=None, low=None, high=None, relative=False):
        name = f"v{len(self.model.variables)}"
        unit = self.decades(-15, 9) if self.form.scales else 1.0
        start, guess, low, high = (
            None if x is None else x * unit for x in (start, guess, low, high)
        )
        symbol = self.model.variable(name, start, guess=guess, min=low, max=high)
        self.atol[name] = 1e-3 * self.form.rtol * unit
        if exact is not None:
            self.answers[name] = Answer(unit, exact, relative)
        if isinstance(exact, ca.SX):
            self._symbols.append(symbol)
            self._solutions.append(ca.densify(exact * unit))
        return symbol / unit

    def state(self, exact, *, start=None, **keywords):
        return self.variable(exact, start=at(exact, 0.0) if start is None else start, **keywords)

    def reset(self, variable, value):
        (symbol,) = ca.symvar(variable)
        return {symbol: value / ca.jacobian(variable, symbol)}

    def input(self, kind, times, values, default=0.0):
        name = f"u{len(self.inputs)}"
        self.inputs[name] = kind(self.clock_time(np.array(times)), values)
        return self.model.input(name, default)

    def solution(self, expression):
        """The expression along the exact solution, in T."""
        symbols = ca.vertcat(self.model.time, *self._symbols)
        return ca.substitute(
            ca.SX(expression), symbols, ca.vertcat(self.clock_time(T), *self._solutions)
        )

    def _stand_for(self, symbol, solution):
        self._symbols.append(symbol)
        self._solutions.append(ca.densify(solution))
        return symbol

    def der(self, expression):
        rate = ca.jacobian(self.solution(expression), T) / self.form.time_unit
        return self._stand_for(self.model.der(expression), rate) * self.form.time_unit

    def delay(self, expression, tau, history=None):
        """By default the history is the exact solution."""
        exact = self.solution(expression)
        past = ca.substitute(exact if history is None else ca.SX(history), T, self.time)
        delayed = self.model.delay(expression, tau * self.form.time_unit, past)
        return self._stand_for(delayed, ca.substitute(exact, T, T - self.solution(tau)))

    def equation(self, left, right):
        self._equations.append((left, right))

    def forced(self, left, right):
        """left = right + a forcing that is derived so that the chosen solution holds."""
        t = self.t
        self.equation(left, right + ca.substitute(self.solution(left - right), T, t))

    def wave(self):
        """A smooth solution between 0.5 and 3.5."""
        swing = self.between(0.2, 1) * ca.sin(self.between(0.2, 2) * T + self.between(0, 6))
        return (
            self.between(1.5, 2)
            + swing
            + self.between(0, 0.5) * ca.exp(-self.between(0.1, 0.3) * T)
        )

    def finish(self):
        order = np.arange(len(self._equations))
        for index in self.rng.permutation(order) if self.form.shuffles else order:
            left, right = self._equations[index]
            if self.form.scales and self.rng.random() < 0.5:
                factor = self.decades(-15, 9)
                left, right = factor * left, factor * right
            if self.form.shuffles:
                left, right = self.pick((left, right), (right, left), (left - right, 0))
            self.model.equation(left, right)
        return self.model


def at(exact, times):
    if not isinstance(exact, ca.SX):
        values = np.asarray(exact(np.atleast_1d(times)), dtype=float)
    else:
        symbols = [symbol for symbol in ca.symvar(exact) if not ca.is_equal(symbol, T)]
        assert not symbols, symbols
        values = ca.Function("exact", [T], [exact])(np.atleast_1d(times)[None]).full().ravel()
    return values if np.ndim(times) else float(values[0])
