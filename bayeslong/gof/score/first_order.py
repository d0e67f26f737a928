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
from bayeslong.gof.score.efficient import Efficient, RowScores, require_trials
from bayeslong.gof.score.information import summed_information, support_range
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.model import FamilyModel


@cache
def _expressions(plain: Likelihood) -> tuple[Pointwise, Pointwise]:
    """k, and the log-density with ``d`` for tau."""

    def bend(y: Tensor, trials: Tensor, mean: Tensor) -> Tensor:
        mu, rest = plain.link.mean(mean), trials - y
        if not plain.family.support.has_trials:
            return ((y - mu) ** 2 - mu) / 2
        return (y * (y - 1) / mu + rest * (rest - 1) / (1 - mu) - trials * (trials - 1)) / 2

    def logp(y: Tensor, trials: Tensor, mean: Tensor, d: Tensor) -> Tensor:
        return plain.logp(y, trials, mean) + pt.log1p(d * bend(y, trials, mean))

    return Pointwise(bend, ("y", "trials", "mean")), Pointwise(logp, ("y", "trials", "mean", "d"))


@dataclass(frozen=True)
class FirstOrder:
    """The first-order mixture, fitted by maximum likelihood with the mean formula of `model`."""

    model: FamilyModel
    plain: Likelihood
    y: Array
    point: Array
    tau: float
    llf: float

    @classmethod
    def of(cls, model: FamilyModel, estimate: Estimate) -> "FirstOrder":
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
    def fitted(cls, model: FamilyModel, y: Array, start: Array) -> "FirstOrder":
        """Fit `y` from the mean's working coefficients `start`; refuse a tau that is not valid."""
        plain, rows = model.likelihood.without("dispersion"), model.rows
        matrices = {"mean": rows.working["mean"], "d": np.ones((len(y), 1))}
        offsets, fixed = {"mean": rows.offsets["mean"], "d": 0.0}, {"y": y, "trials": rows.trials}
        mean_only = {"mean": matrices["mean"]}
        top = maximize(
            PredictorObjective(plain.density, mean_only, offsets, fixed, rows.weights), start
        )
        point, tau = top.point, 0.0
        density = _expressions(plain)[1]
        objective = PredictorObjective(density, matrices, offsets, fixed, rows.weights)
        if top.converged and objective(np.r_[point, 0.0]).gradient[-1] > 0:
            top = maximize(objective, np.r_[point, 0.0])
            point, tau = top.point[:-1], float(top.point[-1])
        found = cls(model, plain, y, point, tau, top.value)
        if not 0 <= tau < (limit := found.limit):
            raise EstimationError(
                f"The first-order mixture is outside its valid range: tau is estimated at "
                f"{tau:.3g}, but its probabilities are negative from tau = {limit:.3g}. The "
                "over-dispersion is too strong for it. Leave first_order out, and test a negative "
                "binomial or beta-binomial fit."
            )
        if not top.converged:
            raise EstimationError(f"The first-order mixture could not be fitted: {top.reason}.")
        return found

    @property
    def params(self) -> pd.Series:
        """The mean's coefficients, on the user's scale."""
        part = self.model.layout.parts["mean"]
        return pd.Series(part.transform @ self.point, part.names, name="estimate")

    @property
    def _given(self) -> dict[str, Array]:
        rows = self.model.rows
        eta = rows.working["mean"] @ self.point + rows.offsets["mean"]
        values = np.broadcast_arrays(rows.trials, eta, self.tau)
        return dict(zip(("trials", "mean", "d"), values, strict=True))

    @property
    def limit(self) -> float:
        """The tau at which some row's probability of some count first reaches zero."""
        trials, eta, _ = (x[:, None] for x in self._given.values())
        top = self.plain.family.support.highest(trials)
        # k is a parabola with its lowest point within a half of the mean.
        y = np.clip(np.floor(self.plain.expectation(trials=trials, mean=eta)) + np.arange(-1, 3), 0, top)
        depth = -float(_expressions(self.plain)[0](y=y, trials=trials, mean=eta).min())
        return 1 / depth if depth > 0 else np.inf

    def test(self) -> tuple[Efficient, Array]:
        """The efficient score for zero inflation, and each row's log-probability of a zero."""
        density, given, rows = _expressions(self.plain)[1], self._given, self.model.rows
        names, wanted = ("mean", "dispersion"), [(), ("mean",), ("d",)]
        _, *scores = density.derivatives(wanted, y=self.y, **given)
        log_f0, *at_zero = density.derivatives(wanted, y=0.0, **given)
        information = summed_information(self.plain, density, ("mean", "d"), given)
        found = RowScores(
            dict(zip(names, scores, strict=True)),
            dict(zip(combinations_with_replacement(names, 2), information, strict=True)),
        ).inflated(self.y == 0, dict(zip(names, at_zero, strict=True)), log_f0, 0.0)
        ones = np.ones((len(self.y), 1))
        estimated = {"mean": rows.working["mean"], "dispersion": ones}
        return found.efficient(estimated, {"zero": ones}, rows.weights), log_f0

    def draw(self, rng: np.random.Generator) -> Array:
        """A new response for each row, by inverting its distribution function."""
        given, levels = self._given, rng.random(len(self.y))
        low, high = support_range(self.plain, given["trials"], given["mean"], 0.0)
        width, drawn = int((high - low).max()) + 1, np.empty(len(low))
        for rows in row_blocks(len(low), max(BLOCK // width, 1)):
            y = np.minimum(low[rows, None] + np.arange(width), high[rows, None])
            columns = {name: values[rows, None] for name, values in given.items()}
            below = np.exp(_expressions(self.plain)[1](y=y, **columns)).cumsum(axis=1)
            drawn[rows] = low[rows] + (below < levels[rows, None]).sum(axis=1)
        return np.minimum(drawn, high)
