"""Looks for one run that misses the specification."""

from __future__ import annotations

import contextlib
import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from titrant.analysis.proofs.loops.claim import Claim
from titrant.codegen.runtime.protocol import Outcome
from titrant.core.errors import ModelError
from titrant.simulation.jobs.diagnosis import Failure
from titrant.simulation.jobs.execution import execute
from titrant.simulation.result import Result

MOST_CORNERS, MOST_TIMES = 16, 40_000
ACCURATE = {"rtol": 1e-10, "atol": 1e-13}
Errors = dict[str, np.ndarray]


@dataclass
class Miss:
    """A run that misses the specification, and the keywords of `simulate` that repeat it."""

    result: Result
    keywords: dict[str, Any]
    values: np.ndarray
    errors: Errors
    reason: str


class Refuter:
    def __init__(self, claim: Claim, deadline: float):
        self.claim, self.deadline, t = claim, deadline, claim.t
        self.samples = int((t[-1] - t[0]) / claim.law.dt) + 2
        self.times = self._with(np.linspace(t[0], t[-1], min(4 * self.samples, MOST_TIMES)))

    def _with(self, more: np.ndarray) -> np.ndarray:
        """The output times and the start of each requirement, with these between them."""
        t = self.claim.t
        begins = [r.since for r in self.claim.specification if r.since is not None]
        times = np.unique(np.clip([*t, *begins], t[0], None))
        gaps = np.abs(more - times[np.searchsorted(times, more).clip(0, times.size - 1)])
        return np.union1d(times, more[gaps > 1e-9 * self.claim.law.dt])

    def run(self, times: np.ndarray, keywords: dict[str, Any]) -> Result:
        """As far as it came."""
        return execute(self.claim.simulator.prepare(times, **keywords))[0]

    def leaves_a_range(self, times: np.ndarray, values: np.ndarray) -> Miss | None:
        """A run that takes a variable past its declared min or max ends there."""
        keywords: dict[str, Any] = self.claim.keywords(values) | ACCURATE
        job = self.claim.simulator.prepare(times, **keywords)
        result, outcome = execute(job)
        if outcome != Outcome.OUT_OF_RANGE:
            return None
        failure = Failure(job.backend.defaults, job.settings, job.backend.switches)
        reason = failure.explain(Outcome.OUT_OF_RANGE).partition("\n")[0].rstrip(":.")
        return Miss(result, {"t": times, **keywords}, values, {}, reason)

    def starts(self, count: int) -> Iterator[tuple[np.ndarray, Result]]:
        """How runs begin, at the corners of the ranges and at so many points inside."""
        low, high = self.claim.box.T
        inside = np.random.default_rng(0).uniform(low, high, (count, low.size))
        first = self.claim.t[0] + np.array([0, 0.5 * self.claim.law.dt])
        for values in [*_corners(self.claim.box), *inside]:
            with contextlib.suppress(ModelError):
                yield values, self.run(first, self.claim.keywords(values))

    def _worst(self, result: Result) -> tuple[float, int, int]:
        """The least margin of any requirement, which one that is, and its column."""
        found = [(np.inf, 0, 0)]
        for number, r in enumerate(self.claim.specification):
            (low, high), values = r.limits, result[r.signal]
            applies = (
                result.t == self.claim.t[-1]
                if r.at_end
                else result.t >= (-np.inf if r.since is None else r.since)
            )
            margins = np.where(applies, np.minimum(values - low, high - values), np.inf)
            if margins.size:
                scale = high - low if np.isfinite(high - low) else np.ptp(values) or 1.0
                found.append((margins.min() / scale, number, int(margins.argmin())))
        return min(found)

    def confirmed(self, times: np.ndarray, values: np.ndarray, errors: Errors) -> Miss | None:
        """The miss of this run, if two accurate runs agree on it."""
        keywords = self.claim.keywords(values, errors) | ACCURATE
        result, rougher = (
            self.run(times, keywords),
            self.run(times, keywords | {"rtol": 1e-8, "atol": 1e-11}),
        )
        margin, number, column = self._worst(result)
        if margin >= 0 or column >= rougher.t.size:
            return None
        requirement = self.claim.specification[number]
        value, (low, high) = result[requirement.signal][column], requirement.limits
        doubt = 10 * abs(value - rougher[requirement.signal][column]) + 1e-9 * abs(value) + 1e-12
        if max(low - value, value - high) <= doubt:
            return None
        if result.t.size < times.size:
            times = result.t
        reason = f"{requirement.signal} is {value:.8g} at t = {result.t[column]:.8g}"
        reason += f", against {requirement}"
        return Miss(result, {"t": times, **keywords}, values, errors, reason)

    def search(self, box: np.ndarray, near: float | None = None, until: float = 0.0) -> Miss | None:
        """Tries the centre and the corners of `box`; if it looks `near` a time, with errors too."""
        claim, times, ranked = self.claim, self.times, []
        if near is not None:
            closer = near + claim.law.dt * np.linspace(-1, 1, 4001)
            later = np.linspace(claim.t[-1], max(until, claim.t[-1]), MOST_TIMES // 4)
            last = max(until, claim.t[-1])
            times = self._with(
                np.concatenate([times, later, closer[(closer > claim.t[0]) & (closer < last)]])
            )
        for values in _corners(box):
            try:
                result = self.run(times, claim.keywords(values))
            except ModelError:
                continue
            worst = self._worst(result)
            if worst[0] < 0 and (miss := self.confirmed(times, values, {})):
                return miss
            if result.t.size < times.size and (miss := self.leaves_a_range(times, values)):
                return miss
            ranked.append((worst, values))
        if near is None or not any(claim.noise_bounds.values()):
            return None
        for worst, values in sorted(ranked, key=lambda entry: entry[0][0])[:3]:
            aims = {
                (worst[1], times[worst[2]]),
                *((k, near) for k in range(len(claim.specification))),
            }
            for errors in itertools.chain.from_iterable(
                self._errors(times, values, *aim) for aim in sorted(aims)
            ):
                if time.monotonic() > self.deadline:
                    return None
                is_missed = self._worst(self.run(times, claim.keywords(values, errors)))[0] < 0
                if is_missed and (miss := self.confirmed(times, values, errors)):
                    return miss
        return None

    def _errors(
        self, times: np.ndarray, values: np.ndarray, number: int, when: float
    ) -> Iterator[Errors]:
        """Sequences that push one signal furthest up or down at one time, if the loop is linear.

        Each reading's error has the sign of the response, that long after, to an earlier error.
        """
        claim, dt, first = self.claim, self.claim.law.dt, self.claim.t[0]
        signal, count = claim.specification[number].signal, int((times[-1] - first) / dt) + 2
        bounds = {name: bound for name, bound in claim.noise_bounds.items() if bound}
        last = int((when - first) / dt)
        plain = self.run(times, claim.keywords(values) | ACCURATE)
        for kicked in {last // 2, 7 * last // 8} if plain.t.size else ():
            signs = {}
            for name, bound in bounds.items():
                kick = np.append(np.zeros(kicked), 0.1 * bound)
                moved = self.run(times, claim.keywords(values, {name: kick}) | ACCURATE)
                ages = when + (kicked - np.arange(count)) * dt
                common = min(moved.t.size, plain.t.size)
                change = moved[signal][:common] - plain[signal][:common]
                response = np.interp(ages, plain.t[:common], change) if common else np.ones(count)
                signs[name] = bound * np.where(response < 0, -1.0, 1.0)
            yield from ({name: way * x for name, x in signs.items()} for way in (1, -1))
        yield from (
            {name: np.full(count, way * x) for name, x in bounds.items()} for way in (1, -1)
        )


def _corners(box: np.ndarray) -> list[np.ndarray]:
    if 2 ** len(box) <= MOST_CORNERS:
        choices = np.array(list(itertools.product((0, 1), repeat=len(box))), int)
    else:
        choices = np.random.default_rng(0).integers(2, size=(MOST_CORNERS, len(box)))
    corners = [box[np.arange(len(box)), choice] for choice in choices] if len(box) else []
    return [box.mean(axis=1), *corners]
