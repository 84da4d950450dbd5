"""Anti-windup and bumpless transfer, for any law in which a state acts as an integral."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
from casadi import SX

from titrant.core.symbols import Expression, jacobian


def limited(value: SX, low: Expression, high: Expression) -> SX:
    value = value if low is None else ca.fmax(value, low)
    return value if high is None else ca.fmin(value, high)


def without_windup(state: SX, update: SX, demand: SX, low: Expression, high: Expression) -> SX:
    """The update, cut short where it would push `demand` past a limit, or further past it."""
    slope = jacobian(demand, state)
    # The steps at which the demand meets each limit. Nothing here divides by the step itself,
    # whose range holds zero, so a proof can follow it.
    to_low = None if low is None else ca.fmin(low - demand, 0) / slope
    to_high = None if high is None else ca.fmax(high - demand, 0) / slope
    step = update - state
    rising, falling = limited(step, to_low, to_high), limited(step, to_high, to_low)
    return state + ca.if_else(slope > 0, rising, ca.if_else(slope < 0, falling, step))


class Integral(NamedTuple):
    """How a state is tied to an output."""

    automatic: SX
    low: SX | None
    high: SX | None
    by_hand: SX
    applied: SX

    def guarded(self, state: SX, update: SX) -> SX:
        """Under manual control, the value at which the law would ask for what is applied."""
        slope = jacobian(self.automatic, state)
        following = state + ca.if_else(slope == 0, 0, (self.applied - self.automatic) / slope)
        free = without_windup(state, update, self.automatic, self.low, self.high)
        return ca.if_else(self.by_hand, following, free)
