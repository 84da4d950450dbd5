"""Writes a controller's C for use without Python."""

from __future__ import annotations

from pathlib import Path

from titrant.codegen.controller import controller_source
from titrant.codegen.interface import Interface
from titrant.data.files import PathLike, write_text
from titrant.equations.controller import Controller
from titrant.equations.errors import ModelError
from titrant.equations.law import Law


def export_c(controller: Controller, folder: PathLike) -> list[Path]:
    """Write `controller` as NAME.h and NAME.c in `folder`, and return the paths.

    No compiler is needed. The files are the ones that a simulation compiles and runs.
    """
    if not isinstance(controller, Controller):
        raise ModelError(f"export_c takes a Controller, not {type(controller).__name__}.")
    files = controller_source(Interface(controller.derived(Law)))
    return [write_text(Path(folder, name), text) for name, text in files.items()]
