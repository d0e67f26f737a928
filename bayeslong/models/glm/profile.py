"""Profile limits where the dispersion or the zero part can reach its boundary on the way."""

import numpy as np

from bayeslong._typing import Array
from bayeslong.core import estimation
from bayeslong.core.layout import Layout
from bayeslong.engine.newton import Evaluation, Objective, Optimum, maximize, ridge
from bayeslong.inference.estimate import EDGE, Estimate
from bayeslong.inference.profile import Profile, crossing

#: The longest step in an optional part, on its log or logit scale. A longer one can overshoot to
#: where the likelihood is flat.
_MAX_STEP = 2.0
#: The first log or logit tried as the upper limit of a parameter estimated at minus infinity.
_FIRST_UPPER_LIMIT = -4.0
#: The Newton decrement at which a search stops, which is about the error of the statistic.
_TOLERANCE = 1e-10


class _BoundaryProfile(Profile):
    """The profile of the parameter at `index`, in a model with `optional` parts.

    The likelihood is flat where such a part tends to minus infinity, so a search that gets there
    cannot come back. Each value is therefore searched afresh from two starts: the estimate, and
    the estimate with the optional parts at the centre of their priors.
    """

    def __init__(
        self,
        layout: Layout,
        objective: Objective,
        estimate: Estimate,
        index: int,
        optional: tuple[str, ...],
    ) -> None:
        penalty = estimation.penalty_diagonal(layout, estimate)
        point, root = layout.working(estimate.finite), layout.working(estimate.root)

        def penalised(x: Array) -> Evaluation:
            return objective(x) + ridge(x, penalty)

        super().__init__(penalised, penalised(point).value)
        self.is_optional = np.zeros(len(point), bool)
        for part in optional:
            self.is_optional[layout.slices[part]] = True
        own_root = layout.transform[index] @ root
        self.se = float(np.linalg.norm(own_root))
        # Both directions raise the parameter by one. Along the first the others stay as they
        # are, and along the second they follow their regression on it.
        axis = layout.working(np.eye(len(point))[index])
        tangent = root @ own_root / self.se**2 if self.se else axis
        self._lines = [(point, tangent), (np.where(self.is_optional, layout.centre, point), axis)]

    def starts(self, row: Array, value: float) -> list[Array]:
        return [point + (value - row @ point) * direction for point, direction in self._lines]

    def search(self, plane: Objective, directions: Array) -> Optimum:
        def step_size(step: Array) -> float:
            return np.abs((directions @ step)[self.is_optional]).max(initial=0.0) / _MAX_STEP

        return maximize(
            plane, np.zeros(directions.shape[1]), tolerance=_TOLERANCE, step_size=step_size
        )


def boundary_profile_limits(
    layout: Layout,
    objective: Objective,
    estimate: Estimate,
    name: str,
    cutoff: float,
    optional: tuple[str, ...],
) -> tuple[float, float]:
    """The profile limits of one parameter, where the `optional` parts may be minus infinity."""
    index = layout.names.index(name)
    row, value = layout.transform[index], float(estimate.values[index])
    if np.isnan(value):
        return -np.inf, np.inf
    profile = _BoundaryProfile(layout, objective, estimate, index, optional)
    if np.isinf(value):
        statistic = profile.statistic(row, cutoff)
        return -np.inf, crossing(statistic, cutoff, _FIRST_UPPER_LIMIT + EDGE, -EDGE)
    if name in estimate.boundary:
        return np.nan, np.nan
    first_step = np.sqrt(cutoff) * profile.se
    if profile.is_optional[index]:  # near its boundary, the standard error is far too long a step
        first_step = min(first_step, float(np.linalg.norm(row)))
    return profile.limits(row, cutoff, value, first_step)
