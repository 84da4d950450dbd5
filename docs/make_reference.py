"""Writes reference.md from the docstrings: python docs/make_reference.py"""

from __future__ import annotations

import enum
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import titrant
from titrant.models import components

PAGE = Path(__file__).with_name("reference.md")
MODULES = titrant, titrant.models, components, titrant.controllers, titrant.studies


def entries() -> Iterator[tuple[int, str, Any]]:
    """The level of the heading, the name and the object, for all that is public."""
    seen = set()
    for module in MODULES:
        yield 2, module.__name__, module
        defined = [n for n, value in vars(module).items() if inspect.getmodule(value) is module]
        for name in sorted(getattr(module, "__all__", defined), key=str.lower):
            item = getattr(module, name)
            if name.startswith("_") or not callable(item) or item in seen:
                continue
            seen.add(item)
            yield 3, name, item
            for key, member in inspect.getmembers(item) if inspect.isclass(item) else ():
                code = member.fget if isinstance(member, property) else member
                is_ours = inspect.isfunction(code) and code.__module__.startswith("titrant")
                text = is_ours and inspect.getdoc(member)
                if text and not key.startswith("_") and ":meta private:" not in text:
                    yield 4, f"{name}.{key}", member


def signature(item: Any) -> inspect.Signature | None:
    is_plain = inspect.isclass(item) and issubclass(item, Exception | enum.Enum)
    if is_plain or not callable(item):
        return None
    parameters = [
        argument.replace(annotation=argument.empty)
        for argument in inspect.signature(item).parameters.values()
        if argument.name != "self" and not argument.name.startswith("_")
    ]
    return inspect.Signature(parameters)


def page() -> str:
    blocks = [
        "# API reference",
        "Generated from the docstrings by `python docs/make_reference.py`.",
    ]
    for level, name, item in entries():
        call = f"`{name}{signature(item) or ''}`"
        blocks += (
            [f"**{call}**"] if level == 4 else [f"{'#' * level} {name}", *[call] * (level == 3)]
        )
        blocks.append(inspect.getdoc(item) or "")
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
