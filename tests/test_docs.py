import inspect
import re
import runpy
import sys

import pytest

from tests.helpers import ROOT, run, run_examples
from tests.released.snapshot import BLOCK

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(text_of(p))], ids=lambda p: p.stem
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    assert run_examples(page.name, BLOCK.findall(text_of(page)), tmp_path, monkeypatch)


def test_the_example_plant_holds_its_set_point(tmp_path):
    done = run(sys.executable, ROOT / "examples" / "neutralisation.py", cwd=tmp_path)
    assert float(done.stdout.split()[-1]) == pytest.approx(7, abs=0.01)


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", text_of(page)):
            target = page.parent / file
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or f"# {anchor.replace('-', ' ')}\n" in text_of(target).lower()


def test_the_reference_is_current():
    assert REFERENCE["page"]() == text_of(REFERENCE["PAGE"]), "run python docs/make_reference.py"


def test_every_argument_is_documented():
    missing = [
        f"{name}: {argument}"
        for _, name, item in REFERENCE["entries"]()
        if inspect.isfunction(item)
        for argument in REFERENCE["signature"](item).parameters
        if not re.search(f"`{argument}[`(]", inspect.getdoc(item) or "")
    ]
    assert not missing
