"""The multinomial logit model, with the first category as its baseline."""

from typing import Any

import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.engine.predictors import RowwiseObjective
from bayeslong.families.categorical import Categorical
from bayeslong.families.likelihood import Likelihood, Named
from bayeslong.families.logits import BaselineLogits, BaselineObjective, baseline_logits, indicators


class Baseline(Likelihood):
    """The response is the code of a category, from 0 to ``last``.

    A row's logits do not enter one at a time, so it has an `objective` but no `density`.
    """

    data_names = ("y", "trials", "last")
    wide = ("mean",)

    @property
    def logits(self) -> BaselineLogits:
        return baseline_logits()

    def logp(self, y: Tensor, trials: Tensor, mean: Tensor, **others: Tensor) -> Tensor:
        outcome = pt.eq(y, pt.arange(mean.shape[1] + 1)[:, None])
        return self.logits.logp(outcome.astype(float), mean.T)

    def objective(
        self, data: Named, matrices: Named, offsets: Named, weights: Array | None
    ) -> RowwiseObjective:
        outcome = indicators(data["y"], int(data["last"]) + 1)
        return BaselineObjective(self.logits, outcome, matrices["mean"], offsets["mean"], weights)

    def response_mean(self, trials: Any, **predictors: Any) -> Array:
        return self.logits.probabilities(predictors["mean"].T).T

    def at(self, trials: Any, **predictors: Any) -> Categorical:
        return Categorical(self.response_mean(trials, **predictors))
