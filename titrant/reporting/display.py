"""What `print` and a notebook show of a model."""

from __future__ import annotations

from titrant.equations.model import Model, typeset_model


@typeset_model.supply
def typeset(model: Model, form: str) -> str:
    # SymPy takes longer to load than all the rest.
    from titrant.reporting.overview import Overview

    return str(getattr(Overview(model), form)())
