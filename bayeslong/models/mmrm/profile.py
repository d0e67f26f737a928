"""Profile-likelihood limits for the parameters of an MMRM."""

from typing import TYPE_CHECKING

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.newton import Evaluation
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.profile import crossing, profile_limits
from bayeslong.models.mmrm.fitting import MMRMFitter

if TYPE_CHECKING:
    from bayeslong.models.mmrm.model import MMRM

#: A penalty holds a parameter with this many times the information that the data have on it.
_STIFFNESS = 100.0


def limits(model: "MMRM", estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
    """A coefficient is profiled on the likelihood, and a covariance parameter on what was fitted.

    A correlation is no linear function of the coordinates, so a stiff penalty pulls it towards each
    trial value. Wherever it then settles, the other parameters are at their best for that value.
    """
    place, size = estimate.names.index(name), len(model.layout.names)
    fitter = MMRMFitter(
        model, estimate.options["method"] == "reml" and place >= size, model.fit_priors
    )
    maximum = fitter.maximum()
    objective, optimum = fitter.objective(maximum.smoothed.diagonal), maximum.optimum
    if place < size:
        row = np.r_[model.layout.transform[place], np.zeros(len(maximum.held))]
        return profile_limits(objective, optimum, row, cutoff)
    if name in estimate.boundary:
        return np.nan, np.nan
    se, value = float(np.linalg.norm(estimate.root[place])), estimate.values[place]
    stiffness, settled = _STIFFNESS / se**2, {value: (optimum.point, value)}

    def parameter(point: Array) -> tuple[float, Array]:
        values, jacobian = model.parameters.reported(point[size:])
        return values[place - size], np.r_[np.zeros(size), jacobian[place - size]]

    def statistic(target: float) -> float:
        def pulled(point: Array) -> Evaluation:
            at, slope = parameter(point)
            gap, curvature = at - target, stiffness * np.outer(slope, slope)
            pull = Evaluation(
                -0.5 * stiffness * gap**2, -stiffness * gap * slope, lambda: curvature
            )
            return objective(point) + pull

        start = settled[min(settled, key=lambda x: abs(x - target))][0]
        point = fitter.solve(pulled, start, secant=True).point
        settled[target] = point, parameter(point)[0]
        return 2 * (optimum.value - objective(point).value)

    ends = (-1.0, 1.0) if model.parameters.is_correlation[place - size] else (0.0, np.inf)
    result = []
    for sign, end in zip((-1, 1), ends, strict=True):
        target = crossing(statistic, cutoff, sign * np.sqrt(cutoff) * se, value)
        if np.isfinite(target):
            statistic(target)
        result.append(settled[target][1] if np.isfinite(target) else end)
    return result[0], result[1]
