"""A control step evaluated by CasADi, for the back end that needs no compiler."""

from __future__ import annotations

import numpy as np

from titrant.core.evaluator import Evaluator
from titrant.core.symbols import stack
from titrant.sampled.law import Law
from titrant.sampled.status import Status


class InterpretedStep:
    """Follows the exported step, check for check."""

    def __init__(self, law: Law):
        self.law = law
        inputs = [law.measured, law.remembered, law.results]
        self._arguments = [Evaluator(inputs, [op.arguments]) for op in law.operations]
        self._safe = Evaluator([law.remembered], [stack(output.safe for output in law.outputs)])
        self._law = Evaluator(
            inputs,
            [
                stack(output.demand for output in law.outputs),
                stack(output.value for output in law.outputs),
                law.updates,
                *(stack([row, values]) for _, row, values in law.stores),
            ],
        )

    def __call__(self, memory: np.ndarray, measured: np.ndarray) -> tuple[np.ndarray, Status]:
        outcome = self._step(memory, measured)
        if isinstance(outcome, Status):
            (safe,) = self._safe(memory[: len(self.law.scalars)])
            return np.where(np.isfinite(safe), safe, 0.0), outcome
        return outcome, Status.OK

    def _step(self, memory: np.ndarray, measured: np.ndarray) -> np.ndarray | Status:
        law = self.law
        scalars = memory[: len(law.scalars)]
        if not np.isfinite(measured).all():
            return Status.MEASUREMENT_NOT_FINITE
        if any(not q.min <= x <= q.max for q, x in zip(law.measurements, measured, strict=True)):
            return Status.MEASUREMENT_OUT_OF_RANGE
        tables = {
            t.name: memory[law.table_spans[t.name]].reshape(t.values.shape) for t in law.tables
        }
        results, filled = np.zeros(law.results.numel()), 0
        for operation, arguments in zip(law.operations, self._arguments, strict=True):
            found = operation.evaluate(arguments(measured, scalars, results)[0], tables)
            if found is None:
                return Status.SOLVE_FAILED
            results[filled : filled + len(found)] = found
            filled += len(found)
        computed = self._law(measured, scalars, results)
        if not all(np.isfinite(part).all() for part in computed):
            return Status.RESULT_NOT_FINITE
        _, outputs, updates, *stored = computed
        scalars[len(law.parameters) :] = updates
        for (table, _, _), entry in zip(law.stores, stored, strict=True):
            tables[table.name][int(entry[0])] = entry[1:]
        return outputs
