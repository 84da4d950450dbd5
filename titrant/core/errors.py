"""Every error that a user can cause, and the wording they share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from titrant.simulation.result import Result

MOST_LISTED = 6


class TitrantError(Exception):
    """Base of every error that a user can cause."""


class ModelError(TitrantError, ValueError):
    """A model, controller or expression is ill-posed, or a name or value does not fit it."""


class SimulationError(TitrantError):
    """A run could not start or finish. `time` is where it stopped; `result` is the run so far."""

    def __init__(self, message: str, time: float | None = None, result: Result | None = None):
        super().__init__(message)
        self.time = time
        self.result = result


class CompileError(TitrantError):
    """There is no C compiler, or it failed."""


class DataError(TitrantError, ValueError):
    """A file could not be read or written, or its content is unusable."""


class _UnknownKey(KeyError):
    # A KeyError would print its message in quotes.
    __str__ = Exception.__str__


class UnknownNameError(ModelError, _UnknownKey):
    """A model, controller or result has nothing of this name."""


class UnknownColumnError(DataError, _UnknownKey):
    """A file or table has no column, sheet or option of this name."""


class TitrantWarning(UserWarning):
    """A result was produced, but something about it needs attention."""


def listing(items: Iterable[str], separator: str = ", ", most: int = MOST_LISTED) -> str:
    """Join the first few items, and count the rest."""
    unique = list(dict.fromkeys(items))
    rest = [f"and {len(unique) - most} more"] if len(unique) > most else []
    return separator.join(unique[:most] + rest)


def quoted(names: Iterable[str], most: int = MOST_LISTED) -> str:
    return listing((f"'{name}'" for name in names), most=most)


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    names = list(known)
    close = [other for other in names if other.lower() == str(name).lower()]
    close = close or difflib.get_close_matches(str(name), names, n=1)
    if close:
        return f"Did you mean '{close[0]}'?"
    return f"The choices are {quoted(names, most=24)}." if names else "There are none."
