"""A fitted model as the generator of a study."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._typing import Array
from bayeslong.errors import BayeslongError, OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.results.fit import Fit


def _candidates(model: Any, y: Array) -> Iterator[dict[str, Any]]:
    """Values of the response's columns that may give `y`: itself, or what a logarithm undoes."""
    response, table = model.response, model.table
    own = list(response.expression.roles("number"))
    if len(own) != 1:
        return
    column = table.frame[own[0]]
    if (labels := response.labels(table)) is not None:
        yield {own[0]: pd.Categorical.from_codes(y.astype(int), labels)}
        return
    whole = column.dtype.kind in "biu" and model.discrete
    plain = {own[0]: y.astype(int) if whole else y}
    yield plain
    for failures in set(response.trial_roles()) - set(own):  # cbind(successes, failures)
        yield plain | {failures: response.trials(table) - y}
    for undo in (np.exp, np.expm1, np.exp2, lambda x: 10.0**x):
        yield {own[0]: undo(y)}


def _frame(model: Any, y: Array) -> pd.DataFrame:
    """The model's own columns, with the response `y`."""
    response, table = model.response, model.table
    with np.errstate(all="ignore"):
        for columns in _candidates(model, y):
            changed = replace(table, frame=table.frame.assign(**columns))
            try:
                same = np.allclose(response.values(changed), y, rtol=1e-9, atol=1e-12)
                if same and np.array_equal(response.trials(changed), response.trials(table)):
                    return changed.frame.copy()
            except BayeslongError:
                continue
    raise OptionError(
        f"Simulated values of {response.label!r} cannot be turned back into the columns of the "
        "data. Put the response in a column of its own and fit again, or leave out the analysis "
        "so that the same model is refitted."
    )


@dataclass(frozen=True)
class Fitted:
    """Draws new responses for a fit's rows. Settings named as parameters replace their values."""

    fit: Fit

    def _at(self, changes: Mapping[str, float]) -> Estimate:
        return self.fit.estimate.at(np.array([*(self.fit.params.to_dict() | changes).values()]))

    def _response(self, estimate: Estimate, rng: np.random.Generator) -> Array:
        return self.fit.model.draw_responses(estimate, self.fit.model.rows, rng)

    def truth(self, changes: Mapping[str, float]) -> dict[str, float]:
        return self.fit.params.to_dict() | dict(changes)

    def data(self, rng: np.random.Generator, changes: Mapping[str, float]) -> pd.DataFrame:
        model, estimate = self.fit.model, self._at(changes)
        if hasattr(model, "simulated_frame"):  # the rows themselves depend on the draw
            return model.simulated_frame(estimate, rng)
        return _frame(model, self._response(estimate, rng))

    def refit(self, rng: np.random.Generator, changes: Mapping[str, float]) -> Fit:
        model, estimate = self.fit.model, self._at(changes)
        y = self._response(estimate, rng)
        return type(self.fit)(model.with_response(y), model.refit(estimate, y))
