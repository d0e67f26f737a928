"""Profile limits where the dispersion or the zero part can reach its boundary on the way."""

import numpy as np
from scipy.linalg import null_space

from bayeslong._typing import Array
from bayeslong.core import estimation
from bayeslong.core.layout import Layout
from bayeslong.engine.newton import Objective, maximize, restricted, ridge
from bayeslong.inference.estimate import EDGE, Estimate
from bayeslong.inference.profile import crossing, require_followed


class Profile:
    """The profile of one parameter.

    A climb that reaches the flat at minus infinity cannot come back. So each one starts afresh,
    with the `optional` parts at the estimate and also at the centre of their priors.
    """

    def __init__(
        self,
        layout: Layout,
        objective: Objective,
        estimate: Estimate,
        name: str,
        optional: tuple[str, ...],
    ) -> None:
        diagonal = estimation.penalty_diagonal(layout, estimate)
        self.objective: Objective = lambda x: objective(x) + ridge(x, diagonal)
        self.estimate, self.place = estimate, layout.names.index(name)
        self.row = layout.transform[self.place]
        self.others = null_space(self.row[None, :])
        self.top = layout.working(estimate.finite)
        self.peak = self.objective(self.top).value
        self.slow = np.zeros(len(self.top), bool)
        for part in optional:
            self.slow[layout.slices[part]] = True
        self.lifted = np.where(self.slow, layout.centre, self.top)
        root = layout.working(estimate.root)
        spread = self.row @ root
        self.se = float(np.linalg.norm(spread))
        # Directions that move the parameter by one: with the others in step, and with them still.
        self.alone = np.linalg.solve(layout.transform, np.eye(len(self.top))[self.place])
        self.along = root @ spread / self.se**2 if self.se else self.alone

    def _climb(self, start: Array) -> tuple[float, bool]:
        top = maximize(
            restricted(self.objective, start, self.others),
            np.zeros(self.others.shape[1]),
            tolerance=1e-10,
            reach=lambda step: np.abs((self.others @ step)[self.slow]).max(initial=0.0) / 2,
        )
        if not np.isfinite(top.value):
            return np.inf, False
        settled = top.converged or np.abs(top.gradient).max(initial=0.0) < 1e-3
        return 2 * (self.peak - top.value), bool(settled)

    def drop(self, value: float, cutoff: float) -> float:
        """Twice what the log-likelihood loses when the parameter is held at `value`."""
        starts = [
            origin + (value - self.row @ origin) * direction
            for origin, direction in ((self.top, self.along), (self.lifted, self.alone))
        ]
        drop, settled = min(map(self._climb, starts))
        if not settled:
            require_followed(drop, cutoff, "no climb settled")
        return drop

    def limits(self, cutoff: float) -> tuple[float, float]:
        """Where `drop` reaches `cutoff`."""
        value = float(self.estimate.values[self.place])
        if np.isnan(value):
            return -np.inf, np.inf
        if np.isinf(value):
            return -np.inf, -EDGE + crossing(lambda x: self.drop(x - EDGE, cutoff), cutoff, 36.0)
        if self.estimate.names[self.place] in self.estimate.boundary:
            return np.nan, np.nan
        step = np.sqrt(cutoff) * self.se
        if self.slow[self.place]:
            step = min(step, float(np.linalg.norm(self.row)))

        def side(first: float) -> float:
            return value + crossing(lambda x: self.drop(value + x, cutoff), cutoff, first)

        return side(-step), side(step)
