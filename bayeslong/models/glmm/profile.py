"""Profile-likelihood limits of coefficients, standard deviations and correlations.

Each profile holds one linear function of the point. For a variance parameter, the block's basis
is first turned so that the effects in question come first; their standard deviation is then one
loading, and a correlation fixes the ratio of two others.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
from scipy.linalg import null_space

from bayeslong._typing import Array
from bayeslong.engine.newton import Evaluation, maximize, restricted
from bayeslong.errors import EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.profile import crossing, require_followed
from bayeslong.random_effects import optimization
from bayeslong.random_effects.components import VarianceComponents
from bayeslong.random_effects.model import MixedModel


class _Profile:
    """The objective of `estimate`, in the basis of `components`."""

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
        whole = estimate.options.get("method") == "reml" and name not in layout.parts["mean"].names
        quadrature, values = estimate.options.get("quadrature", 1), layout.split(estimate.values)
        absent = [x for x in model.likelihood.optional if not np.isfinite(values[x]).all()]
        found = model.likelihood.without(*(x for x in absent if name not in layout.parts[x].names))
        self.layout, self.marginal = (
            fitter.layout_of(found),
            fitter.marginal(found, whole, quadrature),
        )
        self.extra, self.scale = (
            fitter.penalty(self.marginal),
            optimization.variance_scale(self.marginal, fitter.start.parts),
        )
        self.start = fitter.starting_point(self.marginal)
        top = optimization.maximize_marginal(self.marginal, self.start, self.extra)
        if top is None:
            raise EstimationError("The profile could not be started. Use method='wald'.")
        self.top, self.last = top, top.point

    def objective(self, point: Array) -> Evaluation:
        value = self.marginal(point)
        return value if self.extra is None else value + self.extra(point)

    def drop(self, row: Array, value: float, cutoff: float) -> float:
        """Twice the fall of the objective, once ``row @ point`` is held at `value`."""
        origin, others = row * value / (row @ row), null_space(row[None, :])
        start = optimization.move_off_zero(self.marginal, self.top.point, self.scale)
        for name in self.marginal.likelihood.optional:  # off the flat of a part that is absent
            where = self.marginal.slices[name]
            if self.marginal.sample.predictor(name, start[where]).max() < -12:
                start[where] = self.start[where]
        plane = restricted(self.objective, origin, others)
        found = maximize(plane, start @ others, tolerance=1e-9, secant_below=4.0)
        self.last, drop = origin + others @ found.point, 2 * (self.top.optimum.value - found.value)
        if not found.converged and np.abs(found.gradient * self.scale).max() > 1e-2:
            require_followed(drop, cutoff, found.reason)
        return drop if np.isfinite(drop) else np.inf


def _turned(components: VarianceComponents, first: list[int]) -> tuple[VarianceComponents, Array]:
    """`components` in a basis where these effects are triangular in the block's first ones.

    It also gives the rows that take the loadings to the entries of that triangle, by rows.
    """
    owner = int(components.owner[first[0]])
    origin, blocks = int(np.argmax(components.owner == owner)), list(components.blocks)
    basis = blocks[owner].basis
    q, r = np.linalg.qr(basis[np.array(first) - origin].T, mode="complete")
    q[:, : len(first)] *= np.sign(r.diagonal())
    blocks[owner] = replace(blocks[owner], basis=basis @ q)
    turned = VarianceComponents(blocks)
    rows, columns = turned.positions
    entries = [(effect, origin + b) for a, effect in enumerate(first) for b in range(a + 1)]
    return turned, np.array([turned.basis[a, rows] * (columns == b) for a, b in entries])


def _end(
    drop: float, statistic: Callable[[float], float], cutoff: float, inner: float, outer: float
) -> float:
    """Where `statistic` reaches `cutoff` before the end `outer`, at which it is `drop`."""
    if drop <= cutoff:
        return outer

    def gap(x: float) -> float:
        value = 0.0 if x == inner else drop if x == outer else statistic(x)
        return float(np.sqrt(np.clip(value, 0.0, 1e4 * cutoff)) - np.sqrt(cutoff))

    return float(scipy.optimize.brentq(gap, inner, outer, xtol=1e-7 * abs(outer - inner)))


def _variance_limits(
    model: MixedModel, estimate: Estimate, name: str, cutoff: float
) -> tuple[float, float]:
    components = model.components
    k, value = components.names.index(name), estimate.values[estimate.names.index(name)]
    first = [k] if k < components.width else [x[k - components.width] for x in components.pairs]
    turned, entries = _turned(components, first)
    profile = _Profile(model, estimate, name, turned)
    rows = np.zeros((len(entries), profile.marginal.size))
    rows[:, profile.marginal.cholesky_entries] = entries
    if len(first) == 1:

        def at_sd(sd: float) -> float:
            return profile.drop(rows[0], sd, cutoff)

        step = 0.3 * max(value, 0.3 * profile.scale * np.linalg.norm(rows[0]))
        upper = value + crossing(lambda distance: at_sd(value + distance), cutoff, step)
        return _end(at_sd(0.0) if value else 0.0, at_sd, cutoff, value, 0.0), upper
    # Where either variance may be zero, so may the correlation be anything.
    for sd in (components.sds[effect] for effect in first):
        other = _turned(components, [components.sds.index(sd)])
        alone = _Profile(model, estimate, sd, other[0])
        row = np.zeros(alone.marginal.size)
        row[alone.marginal.cholesky_entries] = other[1][0]
        if alone.drop(row, 0.0, cutoff) <= cutoff:
            return -1.0, 1.0

    def at_correlation(r: float) -> float:
        drop = profile.drop(np.sqrt(1 - r * r) * rows[1] - r * rows[2], 0.0, cutoff)
        a, b, _ = rows @ profile.last
        return np.inf if a * b * r < 0 else drop  # it passed through a variance of zero

    lower, upper = (_end(at_correlation(x), at_correlation, cutoff, value, x) for x in (-1.0, 1.0))
    return lower, upper


def limits(model: MixedModel, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
    """Where twice the drop in the profile of one parameter reaches `cutoff`.

    A restricted likelihood has no coefficients of the mean, so theirs is the plain likelihood's.
    """
    if estimate.llf is None:
        raise EstimationError(
            "PQL has no likelihood to profile. Use method='wald' or 'bootstrap', or refit by 'ml'."
        )
    if name in model.components.names:
        return _variance_limits(model, estimate, name, cutoff)
    place = estimate.names.index(name)
    if np.isnan(estimate.values[place]):
        return -np.inf, np.inf
    profile = _Profile(model, estimate, name, model.components)
    count, layout = profile.marginal.cholesky_entries.start, profile.layout
    row = np.zeros(profile.marginal.size)
    row[:count] = layout.transform[layout.names.index(name)][len(layout.names) - count :]
    if np.isinf(estimate.values[place]):
        return -np.inf, crossing(lambda x: profile.drop(row, x - 25.0, cutoff), cutoff, 7.0) - 25.0
    centre = float(row @ profile.top.point)
    step = min(
        np.sqrt(cutoff) * np.linalg.norm(estimate.root[place]),
        3 * np.linalg.norm(row) * max(profile.scale, 1.0),
    )
    lower, upper = (
        centre + crossing(lambda x: profile.drop(row, centre + x, cutoff), cutoff, side * step)
        for side in (-1, 1)
    )
    return lower, upper
