"""What a release offered must go on working. Each release has a folder, named by its commit."""

import importlib
import json
from pathlib import Path

import pytest

from tests.helpers import ROOT, python, run_examples
from tests.released import snapshot

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))
BY_KEYWORD = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")


def pinned(file):
    return [
        pytest.param(key, value, id=f"{release.name}-{key}")
        for release in RELEASES
        for key, value in json.loads((release / file).read_text(encoding="utf-8")).items()
    ]


def broken_calls(then, now):
    """How calls that fitted the arguments `then` would fail, or change, with those `now`."""
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    broken = []
    for place, (name, kind, default) in enumerate(then):
        new_place, new_kind, new_default = current.pop(name, (None, None, None))
        if kind == "KEYWORD_ONLY" and new_kind not in BY_KEYWORD:
            broken.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and new_kind != kind:
            broken.append(f"{name} is gone, or is passed differently")
        elif kind.startswith("POSITIONAL") and new_place != place:
            broken.append(f"{name} has moved")
        elif default is not None and new_default != default:
            broken.append(f"{name} has another default")
    return broken + [
        f"{name} is new and required"
        for name, (_, kind, default) in current.items()
        if default is None and not kind.startswith("VAR_")
    ]


@pytest.mark.parametrize(
    ("now", "is_compatible"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, True),
        (lambda a=0, b=1, c=2: None, True),
        (lambda a, b=1: None, False),
        (lambda a, d=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, b=1, *, c=2, e: None, False),
    ],
)
def test_the_comparison_of_arguments_sees_a_break(now, is_compatible):
    then = snapshot.arguments(lambda a, b=1, *, c=2: None)
    assert (not broken_calls(then, snapshot.arguments(now))) == is_compatible


@pytest.mark.parametrize(("key", "then"), pinned("names.json"))
def test_public_names_keep_their_homes_and_arguments(key, then):
    package, name = key.split(":")
    item = getattr(importlib.import_module(package), name)
    if name != "__version__":
        assert getattr(importlib.import_module(then["home"]), name) is item
    now = snapshot.describe(item)
    assert then.get("values", {}).items() <= now.get("values", {}).items()
    assert set(then.get("bases", ())) <= set(now.get("bases", ()))
    assert not broken_calls(then.get("arguments", []), now.get("arguments", []))
    for member, arguments in then.get("members", {}).items():
        assert member in now["members"]
        assert not broken_calls(arguments or [], now["members"][member] or []), member


def test_former_homes_work_in_every_form_of_import():
    python(
        "from titrant.equations.errors import ModelError\n"
        "import titrant.simulation.ensemble, titrant as tt\n"
        "from titrant.studies import setup\n"
        "assert ModelError is tt.ModelError and setup.Setup is tt.Setup\n"
        "assert tt.simulation.ensemble.ensemble is tt.ensemble\n"
        "assert tt.analysis.lyapunov.certify is tt.certify and tt.studies.run_study\n"
        "assert callable(tt.controllers.nmpc) and callable(tt.report)"
    )


@pytest.mark.parametrize(("command", "then"), pinned("commands.json"))
def test_commands_keep_their_options(command, then):
    now = snapshot.commands()[command]
    for name, option in then.items():
        assert set(option["spellings"]) <= set(now[name]["spellings"])
        assert now[name]["required"] <= option["required"]
        assert now[name]["repeats"] >= option["repeats"]
        assert now[name]["is_flag"] == option["is_flag"]
        assert option["required"] or now[name]["default"] == option["default"]
    assert not [name for name in now if name not in then and now[name]["required"]]


@pytest.mark.parametrize(("page", "blocks"), pinned("manual.json"))
@pytest.mark.slow
def test_the_examples_of_released_manuals_run(page, blocks, tmp_path, monkeypatch):
    # What today's page still begins with is run by the tests of the manual.
    is_current = snapshot.examples(ROOT).get(page, [])[: len(blocks)] == blocks
    assert is_current or run_examples(page, blocks, tmp_path, monkeypatch)
