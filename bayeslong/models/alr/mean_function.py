"""The probabilities of the next state, as marginal means need them."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._typing import Array
from bayeslong.design.reference_grid import FittedRows
from bayeslong.design.table import Table
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.mean_function import MeanFunction
from bayeslong.inference.predictor import LinearPredictor
from bayeslong.models.alr.transitions import TransitionBatch


class TransitionMean(MeanFunction):
    """Those of the last tier of visits, whose earlier states are the factors lag1, lag2, ..."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.link, self._tier = "logit", model.process.regressions[-1]
        if model.logit != "binary":
            outcomes = [model.states[code] for code in self._tier.outcomes]
            self.categories = [state for state in model.states if state in outcomes]
            self.logits = outcomes[:-1] if model.logit == "ordinal" else outcomes[1:]

    @cached_property
    def _lags(self) -> list[str]:
        """The columns of the earlier states, newest first."""
        lags = self.model.options["lags"] if self.model.history_type == "lags" else 0
        return [f"lag{k}" for k in range(1, lags + 1)]

    def require_meaning(self) -> None:
        model = self.model
        if model.history_type != "lags":
            raise OptionError(
                f"Under history={model.history_type!r} a visit depends on all the earlier ones, so "
                "there is no grid to average over. Use forecast(by=...) or contrast()."
            )
        for name in self.designs[0].roles().keys() & set(self._lags):
            raise OptionError(
                f"{name!r} is the model's name for an earlier state. Rename the column."
            )
        if len(self._tier.outcomes) < 2:
            raise OptionError(
                "The last tier of visits has only one state, so it has no means. Use "
                "transition_probabilities(visit=...)."
            )

    def fitted_rows(self) -> FittedRows:
        model, rows = self.model, self.model.rows
        panel, chosen = rows.series.panel, rows.modelled[~rows.continues()[rows.seen]]
        chosen = chosen[panel.visits[chosen] >= self._tier.first_visit]
        frame, counts = self._covariates_of(model.table.take(panel.order[chosen]))
        memory = model.history.recall(panel, rows.series.codes, chosen)
        earlier = zip(self._lags, memory.T[::-1], strict=False)
        states = {name: pd.Categorical.from_codes(codes, model.states) for name, codes in earlier}
        return frame.assign(**states), counts

    def rows(self, table: Table) -> TransitionBatch:
        model = self._unchecked_model
        memory = model.history.initial(len(table))
        for lag, name in enumerate(self._lags, 1):
            memory[:, -lag] = table.frame[name].cat.codes
        visits = np.full(len(table), self._tier.first_visit)
        return model.process.transitions(visits, memory, model.covariates(table)).batches[0]

    def predictor(self, estimate: Estimate, rows: TransitionBatch) -> LinearPredictor:
        jacobian = rows.logit_jacobian(np.eye(len(estimate.names)))
        return LinearPredictor(rows.logits(estimate.finite).T, jacobian.swapaxes(0, 1))

    def response(self, estimate: Estimate, eta: Array) -> Array:
        if self.categories is None:
            return super().response(estimate, eta)
        by_outcome = self.model.process.logits.probabilities(np.ascontiguousarray(eta.T))
        return by_outcome[np.argsort(self._tier.outcomes)].T

    def gaps(self, table: Table) -> Array:
        return np.hstack([super().gaps(table), self.rows(table).features @ self._tier.null_space])

    def notes(self) -> list[str]:
        typical = ["They are for a subject whose effect is zero."] * self.model.has_effects
        if not self._lags:
            return typical
        return [
            f"These describe one transition, at visit {self._tier.first_visit + 1} or later. For "
            "the share of subjects in each state over time, use forecast().",
            *typical,
        ]
