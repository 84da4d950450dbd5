"""A report as one HTML file that needs no network and runs no script."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from pathlib import Path

import jinja2

from titrant.codegen.controller import controller_header
from titrant.codegen.interface import Interface
from titrant.equations.controller import Controller
from titrant.equations.law import Law
from titrant.equations.model import Model
from titrant.equations.overview import Overview
from titrant.studies.overrides import parameters_of
from titrant.studies.report import Report, TextTable
from titrant.version import VERSION

MOST_PARAMETERS = 200


def _parameter_table(owner: Model | Controller) -> TextTable:
    quantities = parameters_of(owner)
    rows = [
        (q.name, f"{q.value:.10g}", q.unit, q.standing or "not stated", q.description)
        for q in quantities[:MOST_PARAMETERS]
    ]
    rows += [(f"and {len(quantities) - MOST_PARAMETERS:,} more", "", "", "", "")] * (
        len(quantities) > MOST_PARAMETERS
    )
    return TextTable(
        f"{type(owner).__name__} {owner.name}",
        ("name", "value", "unit", "standing", "meaning"),
        rows,
    )


def render_page(report: Report, images: Mapping[str, bytes]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    owners: list[Model | Controller] = [*report.models, *report.controllers]
    interfaces = [Interface(controller.derived(Law)) for controller in report.controllers]
    return environment.get_template("report.html.jinja").render(
        report=report,
        images=[
            (
                figure.get_suptitle() or name,
                base64.b64encode(images[name]).decode(),
                figure.get_figwidth() > 10,
            )
            for name, figure in report.figures.items()
        ],
        models=[(model, Overview(model).html(with_values=False)) for model in report.models],
        parameters=[_parameter_table(owner) for owner in owners if parameters_of(owner)],
        headers=[(f"{own.prefix}.h", controller_header(own)) for own in interfaces],
        version=VERSION,
    )
