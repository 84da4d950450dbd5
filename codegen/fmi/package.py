"""Packs an FMU: its description, its sources, and a binary built from them."""

from __future__ import annotations

import hashlib
import math
import platform
import sys
import tempfile
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from titrant.codegen.build.compiler import LIBRARY_SUFFIX, find_compiler
from titrant.codegen.c.looped import c_array
from titrant.codegen.c.text import identifier, literal, render, string_literal
from titrant.core.files import PathLike, replacing
from titrant.version import VERSION

FMI_FOLDER = Path(__file__).parent
FLAGS = ("-std=c99", "-O2", "-ffp-contract=off", "-fno-math-errno")

# role: causality, variability, and when it may be set
_ROLES = {
    "time": ("independent", "continuous", "NEVER"),
    "output": ("output", "continuous", "NEVER"),
    "input": ("input", "continuous", "ALWAYS"),
    "measurement": ("input", "continuous", "UNCHECKED"),
    "fixed": ("parameter", "fixed", "AT_FIRST"),
    "tunable": ("parameter", "tunable", "ALWAYS"),
}


class FmuVariable(NamedTuple):
    name: str
    role: str
    start: float | None
    unit: str = ""
    description: str = ""
    min: float = -math.inf
    max: float = math.inf


@dataclass
class Unit:
    """What runs inside the FMU. The variables are in the order that its `adapter` expects."""

    name: str
    description: str
    variables: list[FmuVariable]
    files: Mapping[str, str]
    main: str
    adapter: str
    macros: Mapping[str, object]
    tables: list[str]
    sample_time: float | None = None


def write_fmu(unit: Unit, path: PathLike) -> Path:
    stem = identifier(unit.name)[:100]
    target = Path(path) if Path(path).suffix == ".fmu" else Path(path, f"{stem}.fmu")
    variables = _with_time(unit.variables)
    token = hashlib.sha256(repr((unit, VERSION)).encode(errors="replace")).hexdigest()[:32]
    sources = {
        **unit.files,
        **{
            name: (FMI_FOLDER / name).read_text(encoding="utf-8")
            for name in (unit.adapter, "cosimulation.c", "unsupported.c")
        },
        "fmu.c": _main_source(unit, variables, token),
    }
    contents = {
        "modelDescription.xml": _description(unit, stem, variables, token),
        "sources/buildDescription.xml": _build_description(stem),
        **{f"sources/{name}": text.encode() for name, text in sources.items()},
        f"binaries/{_platform()}/{stem}{LIBRARY_SUFFIX}": _binary(sources),
    }
    with replacing(target) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, content in contents.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return target


def _printable(text: str) -> str:
    """XML cannot hold most control characters, even escaped."""
    return "".join(character if character.isprintable() else " " for character in text)


def _with_time(variables: list[FmuVariable]) -> list[FmuVariable]:
    """The time first, and each name made unique. What the user declared keeps its spelling."""
    named, used = [FmuVariable("time", "time", None), *variables], set()
    for index in sorted(
        range(len(named)), key=lambda i: named[i].role == "time" or named[i].name == "status"
    ):
        name = _printable(named[index].name)
        while name in used:
            name += "_"
        used.add(name)
        named[index] = named[index]._replace(name=name)
    return named


def _main_source(unit: Unit, variables: list[FmuVariable], token: str) -> str:
    access = [
        "AT_FIRST" if v.role == "output" and v.start is not None else _ROLES[v.role][2]
        for v in variables
    ]
    tables = [
        c_array("char *const", "NAMES", (string_literal(v.name) for v in variables)),
        c_array("char", "ACCESS", access),
        c_array("double", "START", (literal(v.start or 0.0) for v in variables)),
        c_array("double", "LEAST", (literal(v.min) for v in variables)),
        c_array("double", "GREATEST", (literal(v.max) for v in variables)),
    ]
    macros = {"TOKEN": string_literal(token), "N_VALUES": len(variables), **unit.macros}
    return render(
        "fmu.c.jinja",
        name=unit.name,
        macros=macros,
        main=unit.main,
        unit=unit.adapter,
        tables=tables + unit.tables,
    )


def _xml(root: Element) -> bytes:
    indent(root)
    return (
        b'<?xml version="1.0" encoding="UTF-8"?>\n'
        + tostring(root, encoding="unicode").encode()
        + b"\n"
    )


def _description(unit: Unit, stem: str, variables: list[FmuVariable], token: str) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="3.0",
        modelName=_printable(unit.name),
        instantiationToken=token,
        description=_printable(unit.description),
        generationTool=f"titrant {VERSION}",
        variableNamingConvention="flat",
    )
    SubElement(
        root, "CoSimulation", modelIdentifier=stem, canHandleVariableCommunicationStepSize="true"
    )
    if units := sorted({_printable(v.unit) for v in variables if v.unit}):
        SubElement(root, "UnitDefinitions").extend([Element("Unit", name=name) for name in units])
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    timing = {"stepSize": repr(unit.sample_time)} if unit.sample_time else {"tolerance": "1e-06"}
    SubElement(root, "DefaultExperiment", timing, startTime="0")
    listed = SubElement(root, "ModelVariables")
    for reference, v in enumerate(variables):
        causality, variability, _ = _ROLES[v.role]
        numbers = {"start": v.start, "min": v.min, "max": v.max}
        attributes = {
            "name": v.name,
            "valueReference": str(reference),
            "causality": causality,
            "variability": "discrete" if unit.sample_time and v.role == "output" else variability,
            "initial": "exact" if v.role == "output" and v.start is not None else "",
            "unit": _printable(v.unit),
            "description": _printable(v.description),
            **{
                key: repr(float(x))
                for key, x in numbers.items()
                if x is not None and math.isfinite(x)
            },
        }
        SubElement(listed, "Float64", {key: value for key, value in attributes.items() if value})
    structure = SubElement(root, "ModelStructure")
    for tag in ("Output", "InitialUnknown"):
        for reference, v in enumerate(variables):
            if v.role == "output" and (tag == "Output" or v.start is None):
                SubElement(structure, tag, valueReference=str(reference))
    return _xml(root)


def _build_description(stem: str) -> bytes:
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(root, "BuildConfiguration", modelIdentifier=stem)
    SubElement(
        SubElement(configuration, "SourceFileSet", language="C99"), "SourceFile", name="fmu.c"
    )
    return _xml(root)


def _platform() -> str:
    machine = platform.machine().lower()
    machine = {"amd64": "x86_64", "arm64": "aarch64", "i686": "x86", "armv7l": "aarch32"}.get(
        machine, machine
    )
    return f"{machine}-{ {'win32': 'windows'}.get(sys.platform, sys.platform) }"


def _binary(sources: Mapping[str, str]) -> bytes:
    """Built for any processor of this architecture, because an FMU is meant to travel."""
    types = (FMI_FOLDER / "types.h").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory(prefix="titrant-") as scratch:
        return (
            find_compiler()
            .build_library(Path(scratch), {**sources, "fmi3Functions.h": types}, ["fmu.c"], FLAGS)
            .read_bytes()
        )
