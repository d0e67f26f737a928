"""From a maximum to an estimate, with the standard errors that R's functions give."""

from dataclasses import replace

import numpy as np

from bayeslong._messages import listing
from bayeslong._typing import Array, Indices
from bayeslong.core.layout import FLAT
from bayeslong.engine.predictors import weighted_gram
from bayeslong.families.arrays import ModelArrays
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.sandwich import Sandwich, cluster_totals
from bayeslong.models.glm.clusters import with_advice, with_cr2
from bayeslong.regression.search import Maximum

#: A log dispersion or a logit of zeros has vanished in a row if it is below the first of these,
#: and is not running off to infinity if it is below the second.
_VANISHED, _MODERATE = -15.0, 8.0
#: The largest gradient, in working coordinates, at which the other estimates count as found.
_STATIONARY = 1e-5
#: Fewer residual degrees of freedom than the first of these are none, and residuals under the
#: second, relative to the response, are rounding error.
_NO_DF, _EXACT_FIT = 1e-6, 1e-12
#: Stands in for a variance that has underflowed.
_TINY = 1e-300


def _has_expected_information(maximum: Maximum, arrays: ModelArrays) -> bool:
    """Whether the errors follow R's ``glm`` and ``glm.nb``, which use the expected information."""
    likelihood = maximum.likelihood
    if maximum.solution.is_map or not (likelihood.plain and likelihood.family.orthogonal):
        return False
    return "dispersion" not in likelihood.parts or arrays.is_constant("dispersion")


def _expected_information(maximum: Maximum, arrays: ModelArrays) -> Array:
    """The information: expected for the mean, which is then orthogonal to the dispersion."""
    likelihood, information = maximum.likelihood, maximum.solution.information
    if likelihood.link.name == likelihood.family.canonical_link:
        return information
    mean, matrix = maximum.solution.layout.slices["mean"], arrays.matrices["mean"]
    weights = likelihood.weight(arrays.trials, **arrays.predictors(maximum.point))
    weights = weights if arrays.weights is None else weights * arrays.weights
    information[mean], information[:, mean] = 0.0, 0.0
    information[mean, mean] = weighted_gram(matrix, weights, matrix)
    return information


def _with_pearson_scale(
    estimate: Estimate, maximum: Maximum, arrays: ModelArrays, size: float
) -> Estimate:
    """The errors of a mean whose variance has a scale, from Pearson's estimate of it, and t."""
    likelihood, predictors = maximum.likelihood, arrays.predictors(maximum.point)
    residuals = arrays.y - likelihood.expectation(trials=arrays.trials, **predictors)
    df = size - (estimate.df - ("dispersion" in predictors))
    if df < _NO_DF or np.all(np.abs(residuals) <= _EXACT_FIT * np.abs(arrays.y).max()):
        reason = (
            "the mean fits every row exactly, which leaves nothing to estimate the dispersion "
            "from; remove terms, or check that the response is not among them"
        )
        if df < _NO_DF and size < len(arrays.y):
            reason = (
                f"the weights count as {size:.3g} observations in all, too few to estimate the "
                "dispersion beside the mean; divide the weights by their mean"
            )
        return replace(estimate, root=estimate.root * np.nan, converged=False, reason=reason)
    variance = np.maximum(likelihood.variance(trials=arrays.trials, **predictors), _TINY)
    ratio = arrays.average(residuals**2 / variance) * size / df
    root = estimate.root.copy()
    root[maximum.solution.layout.slices["mean"]] *= np.sqrt(ratio)
    scale = float(ratio * np.exp(predictors.get("dispersion", [0.0])[0]))
    return replace(
        estimate,
        root=root,
        df_resid=df,
        errors=f"expected information, with Pearson's dispersion {scale:.5g} on {df:.6g} df",
        extras=estimate.extras | {"scale": scale},
    )


def _partly_on_boundary(estimate: Estimate, maximum: Maximum, arrays: ModelArrays) -> Estimate:
    """If the dispersion or the excess zeros vanish in some rows only, the rest is still a fit."""
    layout, optimum = maximum.solution.layout, maximum.solution.smoothed.optimum
    if not maximum.likelihood.optional:
        return estimate
    flat, predictors = layout.undetermined(optimum.curvature), arrays.predictors(maximum.point)
    parts = [name for name, part in layout.parts.items() if set(part.names) & set(flat)]
    vanishing = all(
        name in maximum.likelihood.optional
        and predictors[name].min() < _VANISHED
        and predictors[name].max() < _MODERATE
        for name in parts
    )
    if not flat or not vanishing or np.abs(optimum.gradient).max() > _STATIONARY:
        return estimate
    values, vectors = np.linalg.eigh(optimum.curvature * np.outer(layout.scales, layout.scales))
    if values.min() < -FLAT:
        return estimate
    root = layout.scales[:, None] * vectors[:, values >= FLAT] / np.sqrt(values[values >= FLAT])
    sentence = (
        f"In some rows the {' and the '.join(parts)} part has no effect, so the estimate of "
        f"{listing(flat)} is on the boundary: the values shown stand for infinite ones, and have "
        "no standard errors. The other estimates hold. Consider a simpler formula for that part."
    )
    return replace(
        estimate, root=layout.transform @ root, converged=True, reason="the gradient vanished"
    ).with_boundary(flat, sentence)


def _scores(maximum: Maximum, arrays: ModelArrays, clusters: Indices | None = None) -> Array:
    """The scores of the `clusters`, or else rows with the cross product of the observations'."""
    scores = arrays.rowwise(maximum.likelihood).scores(maximum.solution.point)
    weights = 1.0 if arrays.weights is None else arrays.weights[:, None]
    if clusters is None:
        return scores * np.sqrt(weights)
    return cluster_totals(scores * weights, clusters)


def _only_looks_separated(maximum: Maximum, arrays: ModelArrays) -> bool:
    layout, optimum = maximum.solution.layout, maximum.solution.smoothed.optimum
    return optimum.converged and layout.only_looks_flat(optimum.curvature, _scores(maximum, arrays))


def _sandwich(
    estimate: Estimate, maximum: Maximum, arrays: ModelArrays, clusters: Indices | None
) -> Estimate:
    layout, scores = maximum.solution.layout, _scores(maximum, arrays, clusters)
    errors = "robust (sandwich, HC0)"
    if clusters is not None:
        count = len(scores)
        scores, errors = scores * np.sqrt(count / (count - 1)), f"robust, in {count:,} clusters"
    root = Sandwich(layout.working(estimate.root), scores).root()
    return replace(estimate, root=layout.transform @ root, errors=errors, df_resid=None)


def estimate_of(
    maximum: Maximum, arrays: ModelArrays, size: float, cov_type: str, clusters: Indices | None
) -> Estimate:
    """The estimate at `maximum`, from `size` observations."""
    if maximum.likelihood.plain:  # log y has the same scores and information
        likelihood, arrays = arrays.on_log_scale(maximum.likelihood)
        maximum = replace(maximum, likelihood=likelihood)
    family, expected = maximum.likelihood.family, _has_expected_information(maximum, arrays)
    if expected:
        estimate = maximum.solution.estimate(
            _expected_information(maximum, arrays), errors="expected information"
        )
    else:
        estimate = maximum.solution.estimate()
    if maximum.at_edge:
        estimate = replace(estimate, reason=maximum.solution.smoothed.optimum.reason)
    elif not estimate.converged:
        estimate = _partly_on_boundary(estimate, maximum, arrays)
        if np.isfinite(estimate.root).all() and _only_looks_separated(maximum, arrays):
            estimate = replace(estimate, converged=True, reason="the gradient vanished")
    if family.quasi:
        estimate = replace(estimate, llf=None)
    unscaled = estimate.root
    if expected and (family.dispersion_is_scale or family.quasi):
        estimate = _with_pearson_scale(estimate, maximum, arrays, size)
    if cov_type == "model":
        return estimate
    estimate = _sandwich(replace(estimate, root=unscaled), maximum, arrays, clusters)
    if clusters is None:
        return estimate
    correction = with_cr2 if cov_type == "cr2" else with_advice
    return correction(estimate, maximum, arrays, clusters)
