"""Priors: the weak defaults, a user's overrides, and their density for a MAP fit."""

import copy
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from bayeslong._messages import listing, nearest, show
from bayeslong._typing import Array, Indices, Tensor
from bayeslong.core.layout import Layout, Part
from bayeslong.core.scalar_prior import (
    SmoothedPrior,
    checked,
    describe,
    random_arguments,
    typical_value,
)
from bayeslong.engine.linalg import triangular_root
from bayeslong.engine.newton import Evaluation
from bayeslong.errors import OptionError


class Priors:
    """The priors of one model.

    Parameters
    ----------
    user_priors
        None, "default", or PyMC distributions by parameter, term or part; the narrowest key wins.
    others
        Parameters outside the `layout`, such as standard deviations, with their defaults as text.

    Attributes
    ----------
    chosen
        The user's distribution for each parameter that has one.
    barrier
        How far each `SmoothedPrior` is smoothed, which lets Newton's method approach a mode at
        an end of its range or at a corner.
    """

    barrier = 1e-8

    def __init__(self, user_priors: Any, layout: Layout, others: Mapping[str, str]) -> None:
        if not (
            user_priors is None or isinstance(user_priors, Mapping) or str(user_priors) == "default"
        ):
            raise OptionError(
                f"priors={show(user_priors)} must be None, 'default', or a dict of PyMC "
                "distributions by term or part, such as {'x': pm.Normal.dist(0, 1)}."
            )
        self.layout, self.others = layout, dict(others)
        for label, penalty in layout.penalties.items():
            if penalty.weight is None:
                part, block = layout.curves[label]
                self.others[f"sd({label})"] = f"HalfNormal({self.roughness(part, block):.3g})"
        self.chosen = self._resolve(user_priors) if isinstance(user_priors, Mapping) else {}

    @staticmethod
    def roughness(part: Part, block: Any) -> float:
        """The scale of the default prior on the standard deviation of a curve's coefficients."""
        return part.scale * part.unit(block) / np.sqrt(len(block.penalised))

    def _resolve(self, user_priors: Mapping[str, Any]) -> dict[str, Tensor]:
        parts = self.layout.parts.values()
        free = [part.names[k] for part in parts for k in part.free]
        keys = {part.name: part.names for part in parts} | self.layout.terms
        keys = {key: [name for name in names if name in free] for key, names in keys.items()}
        keys |= {name: [name] for name in [*free, *self.others]}
        keys = {key: names for key, names in keys.items() if names}
        user_priors = {
            key if key in keys else str(key).removeprefix("mean~"): x
            for key, x in user_priors.items()
        }
        for key in user_priors.keys() - keys.keys():
            raise OptionError(
                f"There is a prior for {show(key)}, which is not a term or part of this model."
                f"{nearest(key, keys)} The known ones are {listing(keys, 60)}."
            )
        widest_first = sorted(
            user_priors, key=lambda key: (key not in self.layout.parts, -len(keys[key]))
        )
        return {name: checked(key, user_priors[key]) for key in widest_first for name in keys[key]}

    def defaults(self, part: Part) -> tuple[Indices, Array, Array]:
        """The columns left to the default prior, and its mean and a root of its covariance.

        It is the joint default's margin for those coefficients, with the spline penalties' columns
        at zero.
        """
        defaulted = np.array(
            [k for k in part.free if part.names[k] not in self.chosen], dtype=np.intp
        )
        rows = part.transform[np.ix_(defaulted, part.free)]
        root = rows if len(defaulted) == len(part.free) else triangular_root(rows)
        return defaulted, rows @ part.centre[part.free], part.scale * root

    @cached_property
    def _normal(self) -> tuple[Array, Array]:
        """A and b such that the default log prior is ``-|A z - b|^2 / 2`` of the working z."""
        size, rows, targets = len(self.layout.names), [], []
        for part in self.layout.parts.values():
            defaulted, mean, root = self.defaults(part)
            block = np.zeros((len(defaulted), size))
            columns = part.free + self.layout.slices[part.name].start
            if len(defaulted) == len(part.free):
                block[:, columns], target = np.eye(len(defaulted)), part.centre[defaulted]
                block, target = block / part.scale, target / part.scale
            else:
                block[:, columns] = np.linalg.solve(
                    root, part.transform[np.ix_(defaulted, part.free)]
                )
                target = np.linalg.solve(root, mean)
            rows.append(block)
            targets.append(target)
        return np.vstack(rows), np.concatenate(targets)

    @cached_property
    def hierarchical(self) -> list[str]:
        """The parameters whose priors have random arguments."""
        return [name for name, prior in self.chosen.items() if random_arguments(prior)]

    def require_fixed(self) -> None:
        """Refuse to look for a mode under `hierarchical` priors."""
        if self.hierarchical:
            raise OptionError(
                f"The prior of {listing(self.hierarchical)} has a random argument, so the "
                "posterior has no useful mode and fit() cannot apply. Use model.sample(), or give "
                "the argument a number."
            )

    @cached_property
    def _densities(self) -> dict[str, tuple[Array, SmoothedPrior]]:
        rows = zip(self.layout.names, self.layout.transform, strict=True)
        smoothed = cache(SmoothedPrior)  # one prior often serves a whole term
        return {x: (row, smoothed(self.chosen[x])) for x, row in rows if x in self.chosen}

    @property
    def bounded(self) -> bool:
        """Whether the prior of some coefficient has an end or a corner."""
        return any(density.rough for _, density in self._densities.values())

    def softened(self, barrier: float) -> "Priors":
        """These priors with another `barrier`. At 1, a mode is well inside their range.

        The defaults stand in for `hierarchical` priors, so that a pilot fit exists.
        """
        twin = copy.copy(self)
        if self.hierarchical:
            twin.chosen = {k: x for k, x in self.chosen.items() if k not in self.hierarchical}
            twin.hierarchical = []
            vars(twin).pop("_normal", None)
        else:
            twin._densities = self._densities
        twin.barrier = barrier
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_densities"}

    def __call__(self, point: Array) -> Evaluation:
        """The log prior density of the coefficients, up to a constant, at a working point."""
        matrix, target = self._normal
        gap = matrix @ point - target
        value, gradient, curvature = -0.5 * gap @ gap, -gap @ matrix, matrix.T @ matrix
        for row, density in self._densities.values():
            log, score, second_derivative = density(float(row @ point), self.barrier)
            with np.errstate(all="ignore"):
                value, gradient = value + log, gradient + score * row
                curvature = curvature - second_derivative * np.outer(row, row)
        return Evaluation(float(value), gradient, lambda: curvature)

    def inside(self, point: Array) -> Array:
        """`point`, with coefficients at or past the end of their priors moved well within them."""
        rows, moves = [], []
        for name, (row, density) in self._densities.items():
            near = row @ point + np.array([-1e-6, 1e-6]) * np.linalg.norm(row)
            allowed = all(np.isfinite(density(x, self.barrier)).all() for x in near)
            rows.append(row)
            moves.append(0.0 if allowed else typical_value(self.chosen[name]) - float(row @ point))
        return point + np.linalg.pinv(np.array(rows)) @ moves if any(moves) else point

    def on_edge(self, point: Array, root: Array) -> list[str]:
        """The coefficients held at an end or a corner of a prior, given a covariance's root."""
        return [
            name
            for name, (row, density) in self._densities.items()
            if density.holds(float(row @ point), float(np.linalg.norm(row @ root)), self.barrier)
        ]

    def strained(self, values: Mapping[str, float]) -> list[str]:
        """The coefficients whose `values` are over three standard deviations out in a default."""
        names = []
        for part in self.layout.parts.values():
            defaulted, mean, root = self.defaults(part)
            for k, centre, sd in zip(defaulted, mean, np.linalg.norm(root, axis=1), strict=True):
                if abs(values.get(part.names[k], centre) - centre) > 3 * sd:
                    names.append(part.names[k])
        return names

    def lines(self) -> dict[str, str]:
        """Each parameter's prior as text. A default is shown by its margin."""
        lines: dict[str, str] = {}
        for part in self.layout.parts.values():
            defaulted, mean, root = self.defaults(part)
            sd = np.linalg.norm(root, axis=1)
            mean = np.where(np.abs(mean) < 1e-9 * sd, 0.0, mean)
            margins = {
                k: f"Normal({m:.3g}, {s:.3g})" for k, m, s in zip(defaulted, mean, sd, strict=True)
            }
            lines |= {part.names[k]: margins.get(k, "") for k in part.free}
        return lines | self.others | {name: describe(prior) for name, prior in self.chosen.items()}
