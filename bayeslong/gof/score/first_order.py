"""Deng's (2001) test of zero inflation under a first-order mixture.

The null probabilities are f(y) [1 + tau k(y)], with f Poisson or binomial: any over-dispersion,
to first order in its size tau.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.engine.newton import maximize
from bayeslong.engine.pointwise import BLOCK, Pointwise, row_blocks
from bayeslong.engine.predictors import PredictorObjective
from bayeslong.errors import EstimationError, OptionError
from bayeslong.families.likelihood import Likelihood
from bayeslong.gof.score.efficient import EfficientScore, RowScores, require_trials
from bayeslong.gof.score.information import summed_information, support_range
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.family_model import FamilyModel


@cache
def _expressions(unmixed: Likelihood) -> tuple[Pointwise, Pointwise]:
    """k, and the log-density with ``d`` for tau."""

    def k(y: Tensor, trials: Tensor, mean: Tensor) -> Tensor:
        mu, rest = unmixed.link.mean(mean), trials - y
        if not unmixed.family.support.has_trials:
            return ((y - mu) ** 2 - mu) / 2
        return (y * (y - 1) / mu + rest * (rest - 1) / (1 - mu) - trials * (trials - 1)) / 2

    def logp(y: Tensor, trials: Tensor, mean: Tensor, d: Tensor) -> Tensor:
        return unmixed.logp(y, trials, mean) + pt.log1p(d * k(y, trials, mean))

    return Pointwise(k, ("y", "trials", "mean")), Pointwise(logp, ("y", "trials", "mean", "d"))


@dataclass(frozen=True)
class FirstOrderMixture:
    """The first-order mixture, fitted by maximum likelihood with the mean formula of `model`."""

    model: FamilyModel
    unmixed: Likelihood
    y: Array
    point: Array
    tau: float
    llf: float

    @classmethod
    def of(cls, model: FamilyModel, estimate: Estimate) -> "FirstOrderMixture":
        """Fit the model's own response, starting from its `estimate`."""
        require_trials(model)
        layout, family = model.layout, model.likelihood.without("dispersion").family
        if not family.independent_events:
            raise OptionError(
                f"first_order=True mixes a Poisson or a binomial, not family={family.name!r}. "
                "Leave it out."
            )
        if layout.penalties:
            raise OptionError(
                "first_order=True fits by plain maximum likelihood, so it takes no penalised "
                "spline. Write s(x, penalty=0), or leave first_order out."
            )
        return cls.fitted(model, model.y, layout.split(layout.working(estimate.finite))["mean"])

    @classmethod
    def fitted(cls, model: FamilyModel, y: Array, start: Array) -> "FirstOrderMixture":
        """Fit `y` from the mean's working coefficients `start`; refuse a tau that is not valid."""
        unmixed, rows = model.likelihood.without("dispersion"), model.rows
        matrices = {"mean": rows.working["mean"], "d": np.ones((len(y), 1))}
        offsets, fixed = {"mean": rows.offsets["mean"], "d": 0.0}, {"y": y, "trials": rows.trials}
        mean_only = {"mean": matrices["mean"]}
        optimum = maximize(
            PredictorObjective(unmixed.density, mean_only, offsets, fixed, rows.weights), start
        )
        point, tau = optimum.point, 0.0
        density = _expressions(unmixed)[1]
        objective = PredictorObjective(density, matrices, offsets, fixed, rows.weights)
        if optimum.converged and objective(np.r_[point, 0.0]).gradient[-1] > 0:
            optimum = maximize(objective, np.r_[point, 0.0])
            point, tau = optimum.point[:-1], float(optimum.point[-1])
        mixture = cls(model, unmixed, y, point, tau, optimum.value)
        if not 0 <= tau < (limit := mixture.limit):
            raise EstimationError(
                f"The first-order mixture is outside its valid range: tau is estimated at "
                f"{tau:.3g}, but its probabilities are negative from tau = {limit:.3g}. The "
                "over-dispersion is too strong for it. Leave first_order out, and test a negative "
                "binomial or beta-binomial fit."
            )
        if not optimum.converged:
            raise EstimationError(f"The first-order mixture could not be fitted: {optimum.reason}.")
        return mixture

    @property
    def params(self) -> pd.Series:
        """The mean's coefficients, on the user's scale."""
        part = self.model.layout.parts["mean"]
        return pd.Series(part.transform @ self.point, part.names, name="estimate")

    @property
    def _parameters(self) -> dict[str, Array]:
        rows = self.model.rows
        eta = rows.working["mean"] @ self.point + rows.offsets["mean"]
        values = np.broadcast_arrays(rows.trials, eta, self.tau)
        return dict(zip(("trials", "mean", "d"), values, strict=True))

    @property
    def limit(self) -> float:
        """The tau at which some row's probability of some count first reaches zero."""
        trials, eta, _ = (x[:, None] for x in self._parameters.values())
        highest = self.unmixed.family.support.highest(trials)
        # k is a parabola with its lowest point within a half of the mean.
        y = np.clip(
            np.floor(self.unmixed.expectation(trials=trials, mean=eta)) + np.arange(-1, 3),
            0,
            highest,
        )
        depth = -float(_expressions(self.unmixed)[0](y=y, trials=trials, mean=eta).min())
        return 1 / depth if depth > 0 else np.inf

    def test(self) -> tuple[EfficientScore, Array]:
        """The efficient score for zero inflation, and each row's log-probability of a zero."""
        density, parameters, rows = _expressions(self.unmixed)[1], self._parameters, self.model.rows
        names, wanted = ("mean", "dispersion"), [(), ("mean",), ("d",)]
        _, *scores = density.derivatives(wanted, y=self.y, **parameters)
        log_f0, *at_zero = density.derivatives(wanted, y=0.0, **parameters)
        information = summed_information(self.unmixed, density, ("mean", "d"), parameters)
        row_scores = RowScores(
            dict(zip(names, scores, strict=True)),
            dict(zip(combinations_with_replacement(names, 2), information, strict=True)),
        ).inflated(self.y == 0, dict(zip(names, at_zero, strict=True)), log_f0, 0.0)
        ones = np.ones((len(self.y), 1))
        estimated = {"mean": rows.working["mean"], "dispersion": ones}
        return row_scores.efficient(estimated, {"zero": ones}, rows.weights), log_f0

    def draw(self, rng: np.random.Generator) -> Array:
        """A new response for each row, by inverting its distribution function."""
        parameters, levels = self._parameters, rng.random(len(self.y))
        low, high = support_range(self.unmixed, parameters["trials"], parameters["mean"], 0.0)
        width, drawn = int((high - low).max()) + 1, np.empty(len(low))
        for rows in row_blocks(len(low), max(BLOCK // width, 1)):
            y = np.minimum(low[rows, None] + np.arange(width), high[rows, None])
            columns = {name: values[rows, None] for name, values in parameters.items()}
            below = np.exp(_expressions(self.unmixed)[1](y=y, **columns)).cumsum(axis=1)
            drawn[rows] = low[rows] + (below < levels[rows, None]).sum(axis=1)
        return np.minimum(drawn, high)
