"""Structs that Python fills and C reads, from one description."""

from __future__ import annotations

import ctypes
from typing import Any

from titrant.codegen.c.text import render

Member = tuple[str, str, str]
"""Of a struct: its name, its C declaration with {} for the name, and what it is."""


def shared_struct(name: str, *members: Member) -> Any:
    def c_type(declaration: str) -> Any:
        scalars = {"double {}": ctypes.c_double, "int64_t {}": ctypes.c_int64}
        return ctypes.c_void_p if "*" in declaration else scalars[declaration]

    fields = [(member, c_type(declaration)) for member, declaration, _ in members]
    return type(name, (ctypes.Structure,), {"_fields_": fields, "members": members})


def struct_definitions(*structs: Any) -> str:
    """Their C, which does not compile if a member lies elsewhere than Python puts it."""
    return render("structs.h.jinja", structs=structs, size_of=ctypes.sizeof)
