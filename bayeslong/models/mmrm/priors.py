"""Priors on the covariance parameters of an MMRM.

By default a standard deviation is half-normal, an unstructured correlation matrix is uniform, and
so are the free parameters of the other structures. An exponential's range is inverse gamma, which
makes the correlation at the typical gap between visits uniform. Random effects have the priors of
a GLMM's.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from bayeslong._typing import Array, Tensor
from bayeslong.core.layout import Layout, Part
from bayeslong.core.priors import Priors, edges
from bayeslong.engine.newton import Evaluation
from bayeslong.errors import OptionError
from bayeslong.models.mmrm.parameters import CovarianceParameters
from bayeslong.random_effects.priors import VariancePriors, default_texts


def expanded(given: Any, parameters: CovarianceParameters) -> Any:
    """The user's priors, with keys such as "sd" and "corr" spelt out for every group."""
    if not isinstance(given, Mapping):
        return given
    spelt_out, used = {}, set()
    for name, own in zip(
        parameters.names, parameters.own_names * len(parameters.groups), strict=True
    ):
        for key in (x for x in (own.partition("~")[0], own.partition("|")[0], own) if x in given):
            spelt_out[name] = given[key]
            used.add(key)
    return spelt_out | {key: prior for key, prior in given.items() if key not in used}


class CovariancePriors:
    """The priors of `parameters`, as a density on the standard deviations and free parameters.

    Attributes
    ----------
    sd_scale, effect_scale, gap
        The scales of the default priors on the residuals' deviations, the effects' and the range.
    chosen
        The user's distributions for all but the effects, by the parameter's position.
    effects
        The priors of each group's random effects.
    """

    def __init__(
        self,
        parameters: CovarianceParameters,
        scales: tuple[float, float, float],
        chosen: Mapping[str, Tensor],
    ) -> None:
        self.parameters, (self.sd_scale, self.effect_scale, self.gap) = parameters, scales
        components, form = parameters.components, parameters.form
        names = np.array(parameters.names, object).reshape(parameters.shape)
        self.effects = []
        for own in names[:, form.slices[2]]:
            given = {
                x: chosen[y] for x, y in zip(components.names, own, strict=True) if y in chosen
            }
            self.effects.append(VariancePriors(components, {"mean": self.effect_scale}, given))
        self._serial = parameters.kinds != "effect"
        self.chosen = {
            k: chosen[name]
            for k, name in enumerate(names.flat)
            if name in chosen and self._serial[k]
        }
        for k, prior in self.chosen.items():
            self._require_range(k, edges(prior))

    def _require_range(self, k: int, ends: Array) -> None:
        name, structure = self.parameters.names[k], self.parameters.form.structure
        if not self.parameters.is_correlation[k]:
            if not (len(ends) and ends.min() >= 0):
                raise OptionError(
                    f"The prior for {name!r} allows negative values. Give one on positive numbers, "
                    "such as pm.HalfNormal.dist(1)."
                )
            return
        if not structure.direct and structure.count > 1:
            raise OptionError(
                f"{name!r} is one of several correlations, which constrain each other, so it "
                "cannot have a prior of its own. Leave it at the default."
            )
        low, high = structure.bounds
        if len(ends) < 2 or ends.min() < low or ends.max() > high:
            raise OptionError(
                f"The prior for {name!r} must lie within {low:.3g} to 1, like pm.Beta.dist(2, 2)."
            )

    def default_texts(self) -> dict[str, str]:
        """The default priors, for ``repr(model)``."""
        parameters = self.parameters
        structure, (low, high) = parameters.form.structure, parameters.form.structure.bounds
        serial = f"InverseGamma(1, {self.gap:.3g})" if np.isinf(high) else f"Uniform({low:.3g}, 1)"
        if not structure.direct:
            serial = "LKJ(1)" if not structure.ordered else "uniform partial autocorrelations"
        texts = [f"HalfNormal({self.sd_scale:.3g})"] * parameters.form.slices[0].stop
        texts += [serial] * structure.count
        texts += default_texts(parameters.components, {"mean": self.effect_scale}).values()
        return dict(zip(parameters.names, texts * len(parameters.groups), strict=True))

    @cached_property
    def _chosen_priors(self) -> Priors:
        """The user's priors, as if the parameters that have one were the coefficients of a mean."""
        names = [self.parameters.names[k] for k in self.chosen]
        layout = Layout([Part("mean", names, np.eye(len(names)), np.zeros(len(names)), 1.0)])
        return Priors(dict(zip(names, self.chosen.values(), strict=True)), layout, {})

    @property
    def bounded(self) -> bool:
        """Whether some prior of the user's has an end."""
        return bool(self.chosen) or any(x.bounded for x in self.effects)

    def _free(self, coordinates: Array) -> tuple[Array, Array, Array]:
        """The deviations and free parameters, and their first and second derivatives."""
        low, high = self.parameters.form.structure.bounds
        interval = self.parameters.is_correlation
        positive, share = np.exp(coordinates), special.expit(coordinates)
        slope = (high - low) * share * (1 - share)
        return (
            np.where(interval, low + (high - low) * share, positive),
            np.where(interval, slope, positive),
            np.where(interval, slope * (1 - 2 * share), positive),
        )

    def inside(self, coordinates: Array) -> Array:
        """`coordinates`, with any parameter that its prior rules out moved inside it."""
        form, unit, where = self.parameters.form, self.parameters.unit, list(self.chosen)
        free = self._free(coordinates)[0]
        if where:
            free[where] = self._chosen_priors.inside(free[where])
        groups = []
        shape, (sds, serial, effects) = self.parameters.shape, form.slices
        for own, z, priors in zip(
            free.reshape(shape), coordinates.reshape(shape), self.effects, strict=True
        ):
            groups.append(
                form.coordinates(own[sds], own[serial], priors.inside(unit * z[effects]) / unit)
            )
        return np.concatenate(groups)

    def on_edge(self, coordinates: Array, root: Array) -> list[str]:
        """The parameters that only the barrier keeps from an end, given a root of W."""
        (free, slopes, _), where = self._free(coordinates), list(self.chosen)
        if not where:
            return []
        return self._chosen_priors.on_edge(free[where], slopes[where, None] * root[where])

    def _defaults(self, z: Array) -> Array:
        """The default log densities of one group's serial coordinates, with two derivatives."""
        structure, (sds, serial, _) = self.parameters.form.structure, self.parameters.form.slices
        terms = np.zeros((3, len(z)))
        terms[:, sds] = np.outer([-0.5, -1, -2], np.exp(2 * z[sds]) / self.sd_scale**2)
        if np.isinf(structure.bounds[1]):
            rate = self.gap * np.exp(-z[serial])
            terms[:, serial] = -2 * z[serial] - rate, rate - 2, -rate
        else:
            terms[:, serial] = (structure.concentrations - 1) * _log_logistic(z[serial])
        return terms

    def __call__(self, coordinates: Array, barrier: float) -> Evaluation:
        """The log density, up to a constant.

        A `barrier` of one adds the log Jacobian, so that the mode is that of a sampler's
        coordinates, and off the boundary.
        """
        parameters, where = self.parameters, list(self.chosen)
        by_group, effects = coordinates.reshape(parameters.shape), parameters.form.slices[2]
        with np.errstate(all="ignore"):
            terms = np.hstack([self._defaults(z) for z in by_group])
            if where:
                free, first, second = (x[where] for x in self._free(coordinates))
                given = self._chosen_priors.softened(barrier)(free)
                by_z_twice = given.gradient * second - given.curvature().diagonal() * first**2
                terms[:, where] = (
                    np.full(len(where), given.value / len(where)),
                    given.gradient * first,
                    by_z_twice,
                )
            if barrier >= 1:
                of_positive = [coordinates, np.ones(len(coordinates)), np.zeros(len(coordinates))]
                terms += self._serial * np.where(
                    parameters.is_correlation, _log_logistic(coordinates), of_positive
                )
        value, gradient, blocks = terms[0].sum(), terms[1].reshape(parameters.shape), []
        for z, own, priors in zip(by_group, gradient, self.effects, strict=True):
            of_effects = priors(parameters.unit * z[effects], barrier)
            value += of_effects.value
            own[effects] = parameters.unit * of_effects.gradient
            blocks += [np.zeros((effects.start,) * 2), parameters.unit**2 * of_effects.curvature()]
        return Evaluation(
            float(value), gradient.ravel(), lambda: block_diag(*blocks) - np.diag(terms[2])
        )


def _log_logistic(z: Array) -> Array:
    """log(u (1 - u)) for u = expit(z), and its first two derivatives."""
    u = special.expit(z)
    return np.array([special.log_expit(z) + special.log_expit(-z), 1 - 2 * u, -2 * u * (1 - u)])
