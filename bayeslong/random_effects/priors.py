"""Priors on the standard deviations and correlations of the effects.

By default, the effects of a block's orthonormal columns have half-normal standard deviations and
a uniform correlation matrix, which does not depend on the origin or the units of a slope's
variable. If the user sets any prior of a block, all of that block's are on the user's scale.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._typing import Array, Tensor
from bayeslong.core.scalar_prior import SmoothedPrior, edges, typical_value
from bayeslong.engine.newton import Evaluation, differenced_curvature
from bayeslong.errors import OptionError
from bayeslong.random_effects.components import VarianceComponents

#: A mode is on the edge of its prior if it is within this share of that end.
_ON_EDGE = 1e-5


def _working_scales(components: VarianceComponents, part_scales: Mapping[str, float]) -> Array:
    return np.array([part_scales[part] for part in components.parts])


def default_texts(
    components: VarianceComponents, part_scales: Mapping[str, float]
) -> dict[str, str]:
    """The default priors, for ``repr(model)``."""
    sizes = np.array(components.sizes, np.intp)[components.owner]
    scales = _working_scales(components, part_scales) * np.linalg.norm(components.basis, axis=1)
    texts = [
        f"{'about ' * (size > 1)}HalfNormal({x:.3g})"
        for size, x in zip(sizes.tolist(), scales, strict=True)
    ]
    texts += ["LKJ(1)"] * len(components.correlations)
    return dict(zip(components.names, texts, strict=True))


def expanded(given: Any, components: VarianceComponents) -> Any:
    """The user's priors, with the keys "sd", "corr" and "sd~group" spelt out."""
    if not isinstance(given, Mapping):
        return given
    spelt_out, used = {}, set()
    for name in components.names:
        wider = [name.partition("~")[0], name.partition("|")[0]]
        for key in (key for key in wider if key in given):
            spelt_out[name] = given[key]
            used.add(key)
    return spelt_out | {key: prior for key, prior in given.items() if key not in used}


class VariancePriors:
    """The priors of `components`.

    Attributes
    ----------
    chosen
        The user's distributions, by the parameter's position.
    own
        For each effect, whether its block is on the user's scale.
    scales, working_scales
        The scale of each effect's default prior: in such a block, and on orthonormal columns.
    """

    def __init__(
        self,
        components: VarianceComponents,
        part_scales: Mapping[str, float],
        chosen: Mapping[str, Tensor],
    ) -> None:
        self.components, self._part_scales = components, part_scales
        self.scale = part_scales["mean"]
        self.working_scales = _working_scales(components, part_scales)
        self.chosen = {k: chosen[x] for k, x in enumerate(components.names) if x in chosen}
        blocks = np.r_[components.owner, components.owner[components.pairs[0]]]
        self.own = np.isin(components.owner, blocks[list(self.chosen)])
        self.scales = self.working_scales * np.linalg.norm(components.basis, axis=1)
        for k, prior in self.chosen.items():
            name, is_sd, ends = components.names[k], k < components.width, edges(prior)
            if not is_sd and components.sizes[blocks[k]] > 2:
                raise OptionError(
                    f"{name!r} is one of several correlations, which constrain each other, so it "
                    "cannot have a prior of its own. Leave it at the default, or use ||."
                )
            if is_sd and not (len(ends) and ends.min() >= 0 and typical_value(prior) > ends.min()):
                raise OptionError(
                    f"The prior for {name!r} allows negative values. Give one on positive numbers, "
                    "such as pm.HalfNormal.dist(1)."
                )
            if not is_sd and not (len(ends) == 2 and np.abs(ends).max() <= 1):
                raise OptionError(
                    f"The prior for {name!r} must lie within -1 to 1, as does "
                    "pm.TruncatedNormal.dist(0, 0.5, lower=-1, upper=1)."
                )

    def in_basis(self, components: VarianceComponents) -> "VariancePriors":
        """The same priors, of `components` whose blocks are rotated."""
        chosen = {self.components.names[k]: prior for k, prior in self.chosen.items()}
        return VariancePriors(components, self._part_scales, chosen)

    @cached_property
    def _densities(self) -> dict[int, SmoothedPrior]:
        """Each chosen density, with a barrier at those ends that are not the parameter's own."""
        densities = {}
        for k, prior in self.chosen.items():
            ends = edges(prior)
            inner = ends > 0 if k < self.components.width else np.abs(ends) < 1
            densities[k] = SmoothedPrior(prior, ends[inner])
        return densities

    @property
    def bounded(self) -> bool:
        return any(density.rough for density in self._densities.values())

    def inside(self, cholesky_entries: Array) -> Array:
        """`cholesky_entries`, with any parameter that its prior rules out moved inside it."""
        values = self.components.parameters(cholesky_entries)[0]
        for k, density in self._densities.items():
            if not all(np.isfinite(density(values[k] * x, 1.0)).all() for x in (0.99, 1.01)):
                values[k] = typical_value(self.chosen[k])
        return self.components.cholesky_entries(values) if self.chosen else cholesky_entries

    def on_edge(self, values: Array) -> list[str]:
        """The parameters that are held at an end or a corner of their prior."""
        places = {k: np.r_[x.ends, x.corners] for k, x in self._densities.items()}
        return [
            self.components.names[k]
            for k, ends in places.items()
            if (np.abs(values[k] - ends) < _ON_EDGE * np.maximum(np.abs(ends), 0.01)).any()
        ]

    def _on_own_scale(self, cholesky_entries: Array, barrier: float) -> Evaluation:
        components = self.components
        values, jacobian = components.parameters(cholesky_entries)
        terms = np.zeros((3, len(values)))
        sd, precision = values[: components.width], self.own / self.scales**2
        terms[:, : components.width] = -0.5 * precision * sd**2, -precision * sd, -precision
        for k, density in self._densities.items():
            terms[:, k] = density(np.nan_to_num(values[k]), barrier)

        def curvature() -> Array:
            step = 1e-6 * np.abs(cholesky_entries).max() + 1e-12 * self.scale
            through_map = differenced_curvature(
                lambda x: terms[1] @ components.parameters(x)[1], cholesky_entries, step
            )
            return through_map - jacobian.T @ (terms[2][:, None] * jacobian)

        with np.errstate(invalid="ignore"):
            return Evaluation(float(terms[0].sum()), terms[1] @ jacobian, curvature)

    def __call__(self, cholesky_entries: Array, barrier: float) -> Evaluation:
        """The log density, up to a constant.

        A `barrier` of one adds the logarithm of each pivot, so that the mode is near that of a
        sampler's coordinates, and off the boundary.
        """
        rows, columns = self.components.positions
        precision = ~self.own[rows] / self.working_scales[rows] ** 2
        value, gradient = -0.5 * precision @ cholesky_entries**2, -precision * cholesky_entries
        if barrier >= 1:
            pivots = np.where(rows == columns, cholesky_entries, np.inf)
            with np.errstate(divide="ignore"):
                value += np.log(np.abs(pivots[rows == columns])).sum()
                gradient, precision = gradient + 1 / pivots, precision + 1 / pivots**2
        default = Evaluation(float(value), gradient, lambda: np.diag(precision))
        return default + self._on_own_scale(cholesky_entries, barrier) if self.chosen else default
