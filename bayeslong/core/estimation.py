"""From a log-likelihood in working coordinates to an estimate on the user's scale."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeslong._messages import listing
from bayeslong._typing import Array
from bayeslong.core.layout import Layout
from bayeslong.core.priors import Priors
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.newton import Objective, Optimum, maximize, ridge
from bayeslong.engine.smoothing import Smoothed, smooth_fit
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.profile import profile_limits

Solver = Callable[[Objective, Array], Optimum]

#: The weights of a log barrier, in the order in which they approach a bounded prior's mode.
BARRIERS = (1.0, 1e-2, 1e-4, 1e-6)

MAP_NOTE = (
    "This is the posterior mode under the model's priors, not the maximum-likelihood estimate."
)


def _with_priors(objective: Objective, priors: Priors | None) -> Objective:
    return objective if priors is None else lambda point: objective(point) + priors(point)


@dataclass(frozen=True)
class Solution:
    """A maximum in working coordinates. `added` is the curvature of its penalties and priors."""

    layout: Layout
    smoothed: Smoothed
    llf: float
    added: Array
    priors: Priors | None

    @property
    def is_map(self) -> bool:
        return self.priors is not None

    @property
    def point(self) -> Array:
        return self.smoothed.optimum.point

    @property
    def information(self) -> Array:
        """The objective's own curvature, without penalties and priors."""
        return self.smoothed.optimum.curvature - self.added

    def _smooths(self, edf: Array) -> dict[str, dict[str, Any]]:
        weights = dict(zip(self.layout.penalties, self.smoothed.weights, strict=True))
        smooths = {}
        for label, (part, block) in self.layout.curves.items():
            smooths[label] = {
                "names": [part.names[k] for k in block.columns],
                "edf": float(edf[self.layout.slices[part.name]][block.columns].sum()),
                "penalty": float(weights[label] / part.unit(block) ** 2)
                if label in weights
                else 0.0,
            }
        return smooths

    def estimate(self, information: Array | None = None, **fields: Any) -> Estimate:
        """The estimate, with errors from `information` if given. `fields` replace or add to it."""
        layout, optimum = self.layout, self.smoothed.optimum
        curvature = optimum.curvature if information is None else information + self.added
        root, converged, reason = inverse_root(curvature), optimum.converged, optimum.reason
        if undetermined := layout.undetermined(optimum.curvature):
            converged, reason = (
                False,
                (
                    f"no finite estimate exists for {listing(undetermined)}, as under separation "
                    "or with a group whose responses are all zero; remove or pool those terms, or "
                    "pass priors='default'"
                ),
            )
        elif root is None and converged:
            converged, reason = False, "the information matrix is singular"
        root = np.full_like(curvature, np.nan) if root is None else root
        edf = 1.0 - np.nan_to_num((root**2).sum(axis=1)) * self.smoothed.diagonal
        values: dict[str, Any] = {
            "names": layout.names,
            "values": layout.transform @ optimum.point,
            "root": layout.transform @ root,
            "llf": self.llf,
            "df": float(edf.sum()),
            "converged": converged,
            "iterations": optimum.iterations,
            "reason": reason,
            **fields,
        }
        values["notes"] = [MAP_NOTE] * self.is_map + fields.get("notes", [])
        values["extras"] = {"smooths": self._smooths(edf), **fields.get("extras", {})}
        if self.priors is None or not (edge := self.priors.on_edge(optimum.point, root)):
            return Estimate(**values)
        note = f"The mode of {listing(edge)} is on the boundary of its prior: an end or a corner."
        return Estimate(**values).with_boundary(edge, note)


def solve(
    layout: Layout,
    objective: Objective,
    start: Array,
    priors: Priors | None = None,
    solver: Solver = maximize,
) -> Solution:
    """Maximise the log-likelihood `objective`, with the layout's spline penalties and `priors`."""
    start = start if priors is None else priors.inside(start)
    penalties = list(layout.penalties.values())
    if priors is not None and priors.bounded:
        for barrier in [x for x in BARRIERS if x > priors.barrier]:
            softer = _with_priors(objective, priors.softened(barrier))
            start = smooth_fit(softer, start, penalties, solver).optimum.point
    smoothed = smooth_fit(_with_priors(objective, priors), start, penalties, solver)
    point = smoothed.optimum.point
    extra = _with_priors(lambda x: ridge(x, smoothed.diagonal), priors)(point)
    llf = smoothed.optimum.value - extra.value
    return Solution(layout, smoothed, llf, extra.curvature(), priors)


def penalty_diagonal(layout: Layout, estimate: Estimate) -> Array:
    """The ridge weight that `estimate` puts on each working coordinate."""
    diagonal = np.zeros(len(layout.names))
    for label, penalty in layout.penalties.items():
        part, block = layout.curves[label]
        diagonal[penalty.columns] = (
            estimate.extras["smooths"][label]["penalty"] * part.unit(block) ** 2
        )
    return diagonal


def profile(
    layout: Layout,
    objective: Objective,
    estimate: Estimate,
    name: str,
    cutoff: float,
    priors: Priors | None = None,
    solver: Solver = maximize,
) -> tuple[float, float]:
    """The profile limits of one parameter, with the smoothness of any splines held fixed."""
    diagonal = penalty_diagonal(layout, estimate)
    whole = _with_priors(lambda x: objective(x) + ridge(x, diagonal), priors)
    optimum = solver(whole, layout.working(estimate.finite))
    return profile_limits(
        whole, optimum, layout.transform[layout.names.index(name)], cutoff, solver
    )
