"""Profile-likelihood limits of coefficients, standard deviations and correlations.

Each profile holds one linear function of the point. For a variance parameter, the block's basis
is first rotated so that the effects in question come first. A standard deviation is then one
entry of the Cholesky factor, and a correlation fixes the ratio of two others.
"""

from dataclasses import replace

import numpy as np

from bayeslong._typing import Array
from bayeslong.errors import EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.profile import bounded_crossing, crossing
from bayeslong.random_effects.components import VarianceComponents
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.profile import MarginalProfile

#: For a parameter estimated at minus infinity: a stand-in for that, and the first limit tried.
_MINUS_INFINITY, _FIRST_UPPER_LIMIT = -25.0, -18.0


class _MixedProfile(MarginalProfile):
    """The profile of `name` in the objective of `estimate`, in the basis of `components`."""

    def __init__(
        self, model: MixedModel, estimate: Estimate, name: str, components: VarianceComponents
    ) -> None:
        fitter, rows, layout = model.fitter_at(estimate), model.rows, model.layout
        if components is not model.components:
            fitter.random_design = model.groups.random_design(
                rows.levels, rows.columns, components.basis
            )
            fitter.components = components
            if (priors := fitter.variance_priors) is not None:
                fitter.variance_priors = priors.in_basis(components)
        cholesky_entries = components.cholesky_entries(model.variance_parameters(estimate))
        fitter.start = replace(fitter.start, cholesky_entries=cholesky_entries)
        reml = estimate.options.get("method") == "reml" and name not in layout.parts["mean"].names
        quadrature, values = estimate.options.get("quadrature", 1), layout.split(estimate.values)
        absent = [x for x in model.likelihood.optional if not np.isfinite(values[x]).all()]
        likelihood = model.likelihood.without(
            *(x for x in absent if name not in layout.parts[x].names)
        )
        super().__init__(fitter, fitter.marginal(likelihood, reml, quadrature))


def _rotated(
    components: VarianceComponents, effects: list[int]
) -> tuple[VarianceComponents, Array]:
    """`components` in a basis where `effects` are triangular in their block's first columns.

    It also gives the rows that take the Cholesky entries to those of that triangle, row by row.
    """
    owner = int(components.owner[effects[0]])
    first, blocks = int(np.argmax(components.owner == owner)), list(components.blocks)
    basis = blocks[owner].basis
    q, r = np.linalg.qr(basis[np.array(effects) - first].T, mode="complete")
    q[:, : len(effects)] *= np.sign(r.diagonal())
    blocks[owner] = replace(blocks[owner], basis=basis @ q)
    rotated = VarianceComponents(blocks)
    rows, columns = rotated.positions
    triangle = [(effect, first + b) for a, effect in enumerate(effects) for b in range(a + 1)]
    return rotated, np.array([rotated.basis[a, rows] * (columns == b) for a, b in triangle])


def _triangle_profile(
    model: MixedModel, estimate: Estimate, name: str, effects: list[int]
) -> tuple[_MixedProfile, Array]:
    """A profile, and the rows that take its point to the Cholesky factor of `effects` alone."""
    rotated, triangle = _rotated(model.components, effects)
    profile = _MixedProfile(model, estimate, name, rotated)
    rows = np.zeros((len(triangle), profile.marginal.size))
    rows[:, profile.marginal.cholesky_entries] = triangle
    return profile, rows


def _sd_limits(
    model: MixedModel, estimate: Estimate, name: str, effect: int, cutoff: float
) -> tuple[float, float]:
    profile, (row,) = _triangle_profile(model, estimate, name, [effect])
    return profile.sd_limits(row, estimate.values[estimate.names.index(name)], cutoff)


def _correlation_limits(
    model: MixedModel, estimate: Estimate, name: str, effects: list[int], cutoff: float
) -> tuple[float, float]:
    for effect in effects:  # where either variance may be zero, the correlation may be anything
        profile, (row,) = _triangle_profile(model, estimate, model.components.sds[effect], [effect])
        if profile.statistic(row, cutoff)(0.0) <= cutoff:
            return -1.0, 1.0
    profile, (l11, l21, l22) = _triangle_profile(model, estimate, name, effects)

    def statistic(r: float) -> float:
        value, point = profile.constrained(np.sqrt(1 - r * r) * l21 - r * l22, 0.0, cutoff)
        # With the opposite sign, the search has passed through a variance of zero.
        return np.inf if (l11 @ point) * (l21 @ point) * r < 0 else value

    correlation = estimate.values[estimate.names.index(name)]
    lower, upper = (bounded_crossing(statistic, cutoff, x, correlation) for x in (-1.0, 1.0))
    return lower, upper


def _coefficient_limits(
    model: MixedModel, estimate: Estimate, name: str, cutoff: float
) -> tuple[float, float]:
    index = estimate.names.index(name)
    if np.isnan(estimate.values[index]):
        return -np.inf, np.inf
    profile = _MixedProfile(model, estimate, name, model.components)
    row = profile.row_of(name)
    if np.isinf(estimate.values[index]):
        first_step = _FIRST_UPPER_LIMIT - _MINUS_INFINITY
        upper = crossing(profile.statistic(row, cutoff), cutoff, first_step, _MINUS_INFINITY)
        return -np.inf, upper
    return profile.coefficient_limits(row, float(np.linalg.norm(estimate.root[index])), cutoff)


def limits(model: MixedModel, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
    """Where twice the drop in the profile of one parameter reaches `cutoff`.

    A restricted likelihood has no coefficients of the mean, so theirs is the plain likelihood's.
    """
    if estimate.llf is None:
        raise EstimationError(
            "PQL has no likelihood to profile. Use method='wald' or 'bootstrap', or refit by 'ml'."
        )
    components = model.components
    if name not in components.names:
        return _coefficient_limits(model, estimate, name, cutoff)
    index = components.names.index(name)
    effect = np.r_[: components.width, components.pairs[0]][index]
    if model.lacks(estimate, components.parts[effect]):
        return (0.0, np.inf) if index < components.width else (-1.0, 1.0)
    if index < components.width:
        return _sd_limits(model, estimate, name, index, cutoff)
    effects = [side[index - components.width] for side in components.pairs]
    return _correlation_limits(model, estimate, name, effects, cutoff)
