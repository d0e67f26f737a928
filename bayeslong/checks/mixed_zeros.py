"""The score test for too few zeros in a mixed model of counts.

The alternative multiplies each row's odds of a zero by one factor, given the effects, and leaves
the positive counts as they are. That is a hurdle model, and the null is the factor one.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Tensor
from bayeslong.core.estimation import penalty_diagonal
from bayeslong.engine.newton import ridge
from bayeslong.families.likelihood import Likelihood
from bayeslong.gof.score.efficient import EfficientScore
from bayeslong.models.glmm import GLMMFit
from bayeslong.results.testing import TestResult


class _ZeroModified(Likelihood):
    """The ``zero`` predictor is added to the family's own logit of a zero."""

    @property
    def parts(self) -> tuple[str, ...]:
        return (*super().parts, "zero")

    def _logp(self, form: Any, y: Tensor, trials: Tensor, **values: Tensor) -> Tensor:
        log_of_zero, shift = super()._logp(form, 0.0 * y, trials, **values), values["zero"]
        total = pt.log1p(pt.expm1(shift) * pt.exp(log_of_zero))
        return super()._logp(form, y, trials, **values) + shift * pt.eq(y, 0) - total


def zero_deficit(fit: GLMMFit) -> TestResult:
    """The one-sided test, of a fit that has no zero part."""
    model, estimate, layout = fit.model, fit.estimate, fit.model.layout
    null = model.likelihood.without(
        *(x for x in model.likelihood.parts if model.lacks(estimate, x))
    )
    arrays = model.arrays()
    arrays = replace(
        arrays,
        matrices={**arrays.matrices, "zero": np.ones((model.nobs, 1))},
        offsets={**arrays.offsets, "zero": 0.0},
    )
    modified = _ZeroModified.of(null.family, null.link)
    objective, variances = model.objective_near(estimate, modified, arrays)
    count = layout.slices[null.parts[-1]].stop
    point = np.r_[layout.working(estimate.finite[: len(layout.names)])[:count], 0.0, variances]
    penalty = np.r_[penalty_diagonal(layout, estimate)[:count], 0.0, 0.0 * variances]
    at_null = objective(point) + ridge(point, penalty)
    order = np.r_[:count, count + 1 : len(point), count]
    z = EfficientScore.of(at_null.gradient[order], at_null.curvature()[np.ix_(order, order)], 1).z
    pvalue = float(scipy.stats.norm.cdf(z))
    return TestResult("Score test", z, pvalue, None, finding="too few zeros", symbol="z")
