"""Priors on the covariance parameters of an MMRM.

By default a standard deviation is half-normal, an unstructured correlation matrix is uniform, and
so are the free parameters of the other structures. An exponential's range is inverse gamma, which
makes the correlation at the typical gap between visits uniform. Random effects have the priors of
a GLMM's.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
from scipy import special

from bayeslong._typing import Array, Tensor
from bayeslong.core.scalar_prior import SmoothedPrior, edges, typical_value
from bayeslong.engine.newton import Evaluation
from bayeslong.errors import OptionError
from bayeslong.models.mmrm.parameters import CovarianceParameters
from bayeslong.random_effects.priors import VariancePriors, default_texts


def expanded(given: Any, parameters: CovarianceParameters) -> Any:
    """The user's priors, with keys such as "sd" and "corr" spelt out for every group."""
    if not isinstance(given, Mapping):
        return given
    spelt_out, used = {}, set()
    for name, own in zip(parameters.names, cycle(parameters.own_names)):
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
        serial = np.flatnonzero(parameters.kinds != "effect").tolist()
        self.chosen = {k: chosen[names.flat[k]] for k in serial if names.flat[k] in chosen}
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
    def _densities(self) -> dict[int, SmoothedPrior]:
        return {k: SmoothedPrior(prior) for k, prior in self.chosen.items()}

    @property
    def bounded(self) -> bool:
        """Whether some prior of the user's has an end or a corner."""
        return bool(self.chosen) or any(x.bounded for x in self.effects)

    def _free(self, k: int, z: float) -> tuple[float, float, float]:
        """A deviation or a free parameter at its coordinate `z`, and its two derivatives."""
        if not self.parameters.is_correlation[k]:
            return np.exp(z), np.exp(z), np.exp(z)
        (low, high), share = self.parameters.form.structure.bounds, special.expit(z)
        slope = (high - low) * share * (1 - share)
        return low + (high - low) * share, slope, slope * (1 - 2 * share)

    def inside(self, coordinates: Array) -> Array:
        """`coordinates`, with any parameter that its prior rules out moved inside it."""
        parameters, moved = self.parameters, coordinates.copy()
        low, high = parameters.form.structure.bounds
        for k, density in self._densities.items():
            if not np.isfinite(density(self._free(k, moved[k])[0], 1.0)).all():
                x, interval = typical_value(self.chosen[k]), parameters.is_correlation[k]
                moved[k] = special.logit((x - low) / (high - low)) if interval else np.log(x)
        entries = parameters.by_group(moved)[:, parameters.form.slices[2]]
        for own, priors in zip(entries, self.effects, strict=True):
            own[:] = priors.inside(parameters.unit * own) / parameters.unit
        return moved

    def on_edge(self, coordinates: Array, root: Array, barrier: float) -> list[str]:
        """The parameters that an end or a corner of their prior holds, given a root of W."""
        names = []
        for k, density in self._densities.items():
            x, slope, _ = self._free(k, coordinates[k])
            if density.holds(x, slope * float(np.linalg.norm(root[k])), barrier):
                names.append(self.parameters.names[k])
        return names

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

    def _serial_terms(self, coordinates: Array, barrier: float) -> Array:
        """The log density of each coordinate but the effects', with its two derivatives."""
        terms = np.hstack([self._defaults(z) for z in self.parameters.by_group(coordinates)])
        for k, density in self._densities.items():
            x, first, second = self._free(k, coordinates[k])
            log, by_x, by_x_twice = density(x, barrier)
            terms[:, k] = log, by_x * first, by_x * second + by_x_twice * first**2
        if barrier < 1:
            return terms
        of_logs = np.broadcast_arrays(coordinates, 1.0, 0.0)
        jacobians = np.where(self.parameters.is_correlation, _log_logistic(coordinates), of_logs)
        return terms + jacobians * (self.parameters.kinds != "effect")

    def __call__(self, coordinates: Array, barrier: float) -> Evaluation:
        """The log density, up to a constant.

        A `barrier` of one adds the log Jacobian, so that the mode is that of a sampler's
        coordinates, and off the boundary.
        """
        parameters, unit = self.parameters, self.parameters.unit
        with np.errstate(all="ignore"):
            logs, gradient, second = self._serial_terms(coordinates, barrier)
        value, curvature = logs.sum(), -np.diag(second)
        places = np.flatnonzero(parameters.kinds == "effect").reshape(len(self.effects), -1)
        for own, priors in zip(places, self.effects, strict=True):
            term = priors(unit * coordinates[own], barrier)
            value, gradient[own] = value + term.value, unit * term.gradient
            curvature[np.ix_(own, own)] = unit**2 * term.curvature()
        return Evaluation(float(value), gradient, lambda: curvature)


def _log_logistic(z: Array) -> Array:
    """log(u (1 - u)) for u = expit(z), and its first two derivatives."""
    u = special.expit(z)
    return np.array([special.log_expit(z) + special.log_expit(-z), 1 - 2 * u, -2 * u * (1 - u)])
