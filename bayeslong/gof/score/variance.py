"""A score test of the variance of counts whose family has no over-dispersed form.

The alternative tilts each probability by exp(d k(y)), where k(y) = ((y - mean)^2 - variance) / 2.
For a Poisson fit this is the test of Dean and Lawless (1989).
"""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from bayeslong._typing import Tensor
from bayeslong.engine.pointwise import Pointwise
from bayeslong.families.likelihood import Likelihood
from bayeslong.gof.score.efficient import RowScores
from bayeslong.gof.score.information import summed_information
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.family_model import FamilyModel


@cache
def _tilted(likelihood: Likelihood) -> Pointwise:
    """The log-density of the alternative, to first order in d."""

    def logp(y: Tensor, trials: Tensor, mean: Tensor, d: Tensor) -> Tensor:
        family, parameters = likelihood.family, (trials, likelihood.link.mean(mean), 0.0)
        k = ((y - family.mean(*parameters)) ** 2 - family.variance(*parameters)) / 2
        return likelihood.logp(y, trials, mean) + d * k

    return Pointwise(logp, ("y", "trials", "mean", "d"))


def excess_variance_z(model: FamilyModel, estimate: Estimate) -> float:
    """The signed statistic, for a discrete family that has a mean and no other part."""
    rows, density, parts = model.rows, _tilted(model.likelihood), ("mean", "dispersion")
    values = np.broadcast_arrays(rows.trials, model.predictors(estimate, rows)["mean"], 0.0)
    parameters = dict(zip(("trials", "mean", "d"), values, strict=True))
    scores = density.derivatives([("mean",), ("d",)], y=model.y, **parameters)
    information = summed_information(model.likelihood, density, ("mean", "d"), parameters)
    row_scores = RowScores(
        dict(zip(parts, scores, strict=True)),
        dict(zip(combinations_with_replacement(parts, 2), information, strict=True)),
    )
    constant = {"dispersion": np.ones((len(model.y), 1))}
    return row_scores.efficient({"mean": rows.working["mean"]}, constant, rows.weights).z
