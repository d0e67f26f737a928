"""Expectations with the random effects integrated out, and their derivatives by the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.errors import EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.quadrature import gauss_hermite

#: From each part's predictor to a conditional expectation, whose last axis is the rows.
Conditional = Callable[[dict[str, Array]], Array]

#: The Gauss-Hermite rules that are tried, until the next changes no value by this share.
_POINTS, _ACCURACY = (8, 16, 32, 64, 128, 256), 1e-5
#: A p-value above this is no evidence, and needs no other explanation.
_NO_EVIDENCE = 0.1
#: The step of a central difference, in units of a large change in a predictor.
_STEP = 1e-5

DROPOUT = (
    "The subjects have unequal numbers of rows. If they dropped out because of their earlier "
    "responses, those who stayed are not typical, and this test can reject a right model. A test "
    "against a larger model, by bl.anova, allows for such dropout."
)


def dropout_notes(model: Any, pvalue: float) -> list[str]:
    """What else can make the responses depart from their expectations over the effects."""
    subjects = model.rows.subjects if isinstance(model, MixedModel) else None
    unequal = subjects is not None and np.ptp(np.bincount(subjects)) > 0
    return [DROPOUT] if unequal and pvalue <= _NO_EVIDENCE else []


def central_differences(function: Callable[[Array], Array], point: Array, steps: Array) -> list:
    """The derivative of `function` by each coordinate whose step is not zero."""
    return [
        (function(point + move) - function(point - move)) / (2 * step)
        for step, move in zip(steps, np.diag(steps), strict=True)
        if step
    ]


@dataclass(frozen=True)
class MarginalLaw:
    """The distribution of each fitted row of a model with a family, over any random effects.

    Attributes
    ----------
    point
        The working coefficients of each part, the mean's first, and then the entries of L.
    free
        Which of those were estimated, and are not on their boundary.
    """

    model: Any
    point: Array
    free: Mask

    @classmethod
    def of(cls, model: Any, estimate: Estimate) -> "MarginalLaw":
        layout, entries = model.layout, estimate.extras.get("loadings", np.empty(0))
        point = np.r_[layout.working(estimate.finite[: len(layout.names)]), entries]
        free = np.r_[np.ones(len(layout.names), bool), entries != 0]
        for part, where in layout.slices.items():
            free[where] = not model.lacks(estimate, part)
        return cls(model, point, free)

    @cached_property
    def steps(self) -> Array:
        """For differences: one for each coordinate, and zero for those that are not `free`."""
        scales = self.model.layout.scales[: len(self.point)]
        return _STEP * np.r_[scales, np.abs(self.point[len(scales) :])] * self.free

    @property
    def other_steps(self) -> Array:
        """`steps`, without those of the mean's coefficients."""
        return self.steps * (np.arange(len(self.point)) >= self.model.layout.slices["mean"].stop)

    def _predictors(self, point: Array) -> tuple[dict[str, Array], Mapping[str, Array]]:
        """Each part's fixed predictor, and the standard deviation that effects add to it."""
        model, rows = self.model, self.model.rows
        given: dict[str, Any] = dict.fromkeys(model.likelihood.parts, 0.0)
        for part, where in model.layout.slices.items():
            if where.stop <= len(point):  # a GEE's point has only the mean's coefficients
                arguments = rows.working[part], point[where], rows.offsets[part]
                given[part] = model.likelihood.predictor(part, *arguments)
        if not isinstance(model, MixedModel):
            return given, {}
        root = rows.random_design.root(point[len(model.layout.names) :])
        return given, rows.effect_sds(model.components.basis @ root)

    def _average(self, function: Conditional, points: int, point: Array, shift: float = 0) -> Array:
        """The mean of `function` over the effects, with `shift` added to the mean's predictor."""
        given, sds = self._predictors(point)
        given["mean"], total = given["mean"] + shift, np.zeros(())
        with np.errstate(all="ignore"):
            for node in product(zip(*gauss_hermite(points), strict=True), repeat=len(sds)):
                moved = {x: given[x] + z * sds[x] for x, (z, _) in zip(sds, node, strict=True)}
                total = total + np.prod([weight for _, weight in node]) * function(given | moved)
        return total

    def _integrated(self, function: Conditional) -> tuple[int, Array]:
        """The fewest points that suffice, and the expectation."""
        points, value = _POINTS[0], self._average(function, _POINTS[0], self.point)
        for more in _POINTS[1:]:
            if not np.isfinite(value).all():
                break
            finer = self._average(function, more, self.point)
            if np.abs(finer - value).mean() <= _ACCURACY * np.abs(value).mean():
                return points, finer
            points, value = more, finer
        raise EstimationError(
            "The expected responses are infinite, or cannot be averaged accurately over the random "
            "effects. Use bl.gof.cramer_von_mises, which needs no such average."
        )

    def expectation(self, function: Conditional) -> Array:
        """The mean of `function` over the effects."""
        return self._integrated(function)[1]

    def linearised(self, function: Conditional) -> tuple[Array, Array]:
        """`expectation`, and its derivatives by the `free` coordinates along one further axis."""
        points, value = self._integrated(function)
        average = partial(self._average, function, points)
        step = _STEP * self.model.layout.parts["mean"].scale
        slope = (average(self.point, step) - average(self.point, -step)) / (2 * step)
        by_mean = slope[..., None] * self.model.rows.working["mean"]
        others = central_differences(average, self.point, self.other_steps)
        return value, np.concatenate([by_mean, *(x[..., None] for x in others)], axis=-1)
