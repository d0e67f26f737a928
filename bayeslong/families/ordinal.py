"""The cumulative link model: P(Y <= k) = F((threshold_k - mean) / scale) (McCullagh 1980)."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.engine.pointwise import Pointwise
from bayeslong.families.categorical import Categorical
from bayeslong.families.likelihood import Likelihood, Named
from bayeslong.families.logits import CumulativeLogits, cumulative_logits, indicators

#: The thresholds beside a row's category, by how far each one's number is below that category's.
_BESIDE = {"lower": 1, "upper": 0}


class Cumulative(Likelihood):
    """The response is the code of a category, from 0 to ``last``.

    A row's density depends on two thresholds only, so those are its predictors, and its cost does
    not grow with the number of categories.
    """

    data_names = ("y", "trials", "last")
    wide = ("threshold",)

    @property
    def logits(self) -> CumulativeLogits:
        return cumulative_logits(self.link)

    @property
    def parts(self) -> tuple[str, ...]:
        return ("mean", "threshold")

    @property
    def predictors(self) -> tuple[str, ...]:
        return ("mean", *_BESIDE, *self.parts[2:])

    def part_of(self, predictor: str) -> str:
        return "threshold" if predictor in _BESIDE else predictor

    def _standardised(self, threshold: Any, values: Named, exp: Any = pt.exp) -> Any:
        distance = threshold - values["mean"]
        return distance * exp(-values["dispersion"]) if "dispersion" in self.parts else distance

    def logp(self, y: Tensor, trials: Tensor, mean: Tensor, **others: Tensor) -> Tensor:
        logits = self._standardised(others["threshold"].T, {"mean": mean, **others})
        outcome = pt.eq(y, pt.arange(logits.shape[0] + 1)[:, None])
        return self.logits.logp(outcome.astype(float), logits)

    @cached_property
    def density(self) -> Pointwise:
        def logp(y: Tensor, last: Tensor, **values: Tensor) -> Tensor:
            lower, upper = (self._standardised(values[name], values) for name in _BESIDE)
            return self.logits.log_interval(lower, upper, 1.0 * (y > 0), 1.0 * (y < last))

        return Pointwise(logp, (*self.data_names, *self.predictors))

    def _chosen(self, data: Named) -> dict[str, Array]:
        """Which threshold is below and above each row, as indicators shaped (rows, thresholds)."""
        return {x: indicators(data["y"] - k, int(data["last"])).T for x, k in _BESIDE.items()}

    def arguments(self, data: Named, predictors: Named) -> dict[str, Any]:
        chosen = self._chosen(data).items()
        beside = {name: (x * predictors["threshold"]).sum(axis=-1) for name, x in chosen}
        return {**data, **{x: predictors[x] for x in self.parts if x != "threshold"}, **beside}

    def by_predictor(self, data: Named, matrices: Named, offsets: Named) -> tuple[Named, Named]:
        nominal = matrices["threshold"]
        beside = {
            name: np.asfortranarray((x[:, :, None] * nominal[:, None]).reshape(len(x), -1))
            for name, x in self._chosen(data).items()
        }
        matrices, offsets = {**matrices, **beside}, {**offsets, **dict.fromkeys(beside, 0.0)}
        return {x: matrices[x] for x in self.predictors}, {x: offsets[x] for x in self.predictors}

    def response_mean(self, trials: Any, **predictors: Any) -> Array:
        """Where nominal terms make thresholds cross, the category between them is impossible."""
        thresholds = np.maximum.accumulate(predictors["threshold"].T, axis=0)
        return self.logits.probabilities(self._standardised(thresholds, predictors, np.exp)).T

    def at(self, trials: Any, **predictors: Any) -> Categorical:
        return Categorical(self.response_mean(trials, **predictors))


class ScaledCumulative(Cumulative):
    """With a ``dispersion`` part, which is the log of the latent variable's scale."""

    @property
    def parts(self) -> tuple[str, ...]:
        return (*super().parts, "dispersion")

    @property
    def meanings(self) -> dict[str, tuple[str, str]]:
        return {"dispersion": ("scale", "log(scale)")}
