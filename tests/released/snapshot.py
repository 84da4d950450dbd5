"""Describes what the installed titrant offers. To pin a release, run this with that release:

python tests/released/snapshot.py tests/released/COMMIT
"""

import dataclasses
import enum
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import typer

PACKAGES = (
    "titrant",
    "titrant.models",
    "titrant.models.components",
    "titrant.controllers",
    "titrant.studies",
)
PROTOCOLS = ("__call__", "__getitem__", "__setitem__", "__contains__", "__iter__", "__len__")
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def arguments(function):
    """Name, kind and default of each argument."""
    return [
        [
            argument.name,
            argument.kind.name,
            None if argument.default is argument.empty else _text(argument.default),
        ]
        for argument in inspect.signature(function).parameters.values()
    ]


def _text(default):
    return re.sub(r" at 0x\w+", "", repr(default))


def _members(cls):
    found = {}
    for name, member in inspect.getmembers(cls):
        code = member.fget if isinstance(member, property) else member
        is_ours = inspect.isroutine(code) and str(getattr(code, "__module__", "")).startswith(
            "titr"
        )
        is_public = not name.startswith("_") or name in PROTOCOLS
        if is_ours and is_public and ":meta private:" not in (inspect.getdoc(member) or ""):
            found[name] = None if isinstance(member, property) else arguments(member)
    if dataclasses.is_dataclass(cls):
        found |= {field.name: None for field in dataclasses.fields(cls) if field.name[0] != "_"}
    return found


def describe(item):
    if inspect.isclass(item) and issubclass(item, enum.Enum):
        return {"values": {member.name: member.value for member in item}}
    if inspect.isclass(item) and issubclass(item, BaseException):
        return {"bases": [base.__name__ for base in item.__mro__]}
    if inspect.isclass(item):
        return {"arguments": arguments(item), "members": _members(item)}
    return {"arguments": arguments(item)} if callable(item) else {}


def _home(package, name, item):
    """The module that defines it. Plain values do not say, so the package's modules are read."""
    if callable(item):
        return item.__module__
    for module_name, module in sorted(sys.modules.items()):
        is_inside = module_name.startswith(package) and not inspect.ismodule(item)
        if is_inside and re.search(rf"^{name}\b.*=", inspect.getsource(module), re.MULTILINE):
            return module_name
    return package


def public_names():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        defined = [name for name, item in vars(module).items() if inspect.getmodule(item) is module]
        for name in getattr(module, "__all__", [name for name in defined if name[0] != "_"]):
            item = getattr(module, name)
            found[f"{package}:{name}"] = {"home": _home(package, name, item), **describe(item)}
    return found


def commands():
    from titrant.cli import app

    root = typer.main.get_command(app)
    return {
        name: {
            parameter.opts[0] if parameter.opts[0][0] == "-" else f"argument {position}": {
                "spellings": [s for s in parameter.opts + parameter.secondary_opts if s[0] == "-"],
                "required": parameter.required,
                "repeats": parameter.multiple or parameter.nargs == -1,
                "is_flag": getattr(parameter, "is_flag", False),
                "default": _text(parameter.default),
            }
            for position, parameter in enumerate(command.params)
        }
        for name, command in {"": root, **root.commands}.items()
    }


def examples(root):
    """The blocks of code on each page of the manual."""
    pages = [root / "README.md", *sorted((root / "docs").rglob("*.md"))]
    found = {page.relative_to(root).as_posix(): page.read_text(encoding="utf-8") for page in pages}
    return {
        name: [list(block) for block in blocks]
        for name, text in found.items()
        if (blocks := BLOCK.findall(text))
    }


def _write(path, entries):
    rows = (f"{json.dumps(k)}: {json.dumps(v, ensure_ascii=False)}" for k, v in entries.items())
    path.write_text("{\n" + ",\n".join(rows) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    _write(folder / "names.json", public_names())
    _write(folder / "commands.json", commands())
    _write(folder / "manual.json", examples(Path(__file__).parents[2]))
