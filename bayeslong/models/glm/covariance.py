"""From a maximum to an estimate, with the standard errors that R's functions give."""

from dataclasses import replace

import numpy as np

from bayeslong._checks import listing
from bayeslong._typing import Array, Indices
from bayeslong.design import rank
from bayeslong.engine.predictors import weighted_gram
from bayeslong.families.arrays import Sample
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.sandwich import Sandwich, cluster_totals
from bayeslong.regression.search import Maximum

#: With fewer clusters than this, the sandwich is known to be too small.
_FEW_CLUSTERS = 30


def _predictors(top: Maximum, sample: Sample) -> dict[str, Array]:
    return {name: sample.predictor(name, working) for name, working in top.point.items()}


def _is_plain(top: Maximum, sample: Sample) -> bool:
    """Whether ``glm`` or ``glm.nb`` could fit it."""
    found = top.likelihood
    if top.solution.is_map or found.inflated or not found.family.orthogonal:
        return False
    return "dispersion" not in found.parts or sample.is_constant("dispersion")


def _expected(top: Maximum, sample: Sample) -> Array:
    """The information: expected for the mean, which is then orthogonal to the dispersion."""
    found, information = top.likelihood, top.solution.information
    if found.link.name == found.family.canonical_link:
        return information
    mean, matrix = top.solution.layout.slices["mean"], sample.matrices["mean"]
    weights = found.weight(sample.trials, **_predictors(top, sample))
    weights = weights if sample.weights is None else weights * sample.weights
    information[mean], information[:, mean] = 0.0, 0.0
    information[mean, mean] = weighted_gram(matrix, weights, matrix)
    return information


def _with_pearson_scale(estimate: Estimate, top: Maximum, sample: Sample, size: float) -> Estimate:
    """The errors of a Gaussian or gamma mean, from Pearson's dispersion, and Student's t."""
    found, given = top.likelihood, _predictors(top, sample)
    gaps = sample.y - found.expectation(trials=1.0, **given)
    df = size - (estimate.df - 1)
    if df < 1e-6 or np.all(np.abs(gaps) <= 1e-12 * np.abs(sample.y).max()):
        reason = (
            "the mean fits every row exactly, which leaves nothing to estimate the dispersion "
            "from; remove terms, or check that the response is not among them"
        )
        return replace(estimate, root=estimate.root * np.nan, converged=False, reason=reason)
    ratio = sample.average(gaps**2 / found.variance(trials=1.0, **given)) * size / df
    root = estimate.root.copy()
    root[top.solution.layout.slices["mean"]] *= np.sqrt(ratio)
    scale = float(ratio * np.exp(given["dispersion"][0]))
    return replace(
        estimate,
        root=root,
        df_resid=df,
        errors=f"expected information, with Pearson's dispersion {scale:.5g} on {df:.6g} df",
        extras=estimate.extras | {"scale": scale},
    )


def _partly_on_boundary(estimate: Estimate, top: Maximum, sample: Sample) -> Estimate:
    """If the dispersion or the excess zeros vanish in some rows only, the rest is still a fit."""
    layout, optimum = top.solution.layout, top.solution.smoothed.optimum
    flat, given = layout.undetermined(optimum.curvature), _predictors(top, sample)
    parts = [name for name, part in layout.parts.items() if set(part.names) & set(flat)]
    vanishing = all(
        name in top.likelihood.optional and given[name].min() < -15 and given[name].max() < 8
        for name in parts
    )
    if not flat or not vanishing or np.abs(optimum.gradient).max() > 1e-5:
        return estimate
    values, vectors = np.linalg.eigh(optimum.curvature * np.outer(layout.scales, layout.scales))
    if values.min() < -1e-6:
        return estimate
    root = layout.scales[:, None] * vectors[:, values >= 1e-6] / np.sqrt(values[values >= 1e-6])
    sentence = (
        f"In some rows the {' and the '.join(parts)} part has no effect, so the estimate of "
        f"{listing(flat)} is on the boundary: the values shown stand for infinite ones, and have "
        "no standard errors. The other estimates hold. Consider a simpler formula for that part."
    )
    return replace(
        estimate,
        root=layout.transform @ root,
        converged=True,
        reason="the gradient vanished",
        boundary=flat,
        notes=[*estimate.notes, sentence],
        extras=estimate.extras | {"boundary": sentence},
    )


def _only_looks_separated(top: Maximum, sample: Sample) -> bool:
    """Whether the rows that are not fitted exactly settle every coefficient of the mean.

    A far outlier in a covariate makes the likelihood look flat, on that covariate's scale.
    """
    found = top.likelihood
    if found.parts != ("mean",) or not top.solution.smoothed.optimum.converged:
        return False
    telling = found.weight(sample.trials, **_predictors(top, sample)) > 1e-6
    matrix = sample.matrices["mean"][telling]
    if len(matrix) <= matrix.shape[1]:
        return False
    values = np.linalg.svd(rank.triangle(matrix), compute_uv=False)
    return bool(values.min() > 1e-9 * values.max())


def _sandwich(
    estimate: Estimate, top: Maximum, sample: Sample, clusters: Indices | None
) -> Estimate:
    layout, notes = top.solution.layout, []
    scores = sample.rowwise(top.likelihood).scores(top.solution.point)
    weights = np.ones(len(scores)) if sample.weights is None else sample.weights
    if clusters is None:
        scores, errors = scores * np.sqrt(weights)[:, None], "robust (sandwich, HC0)"
    else:
        scores = cluster_totals(scores * weights[:, None], clusters)
        count = len(scores)
        scores, errors = scores * np.sqrt(count / (count - 1)), f"robust, in {count:,} clusters"
        if count < _FEW_CLUSTERS:
            notes.append(f"With only {count} clusters, robust errors tend to be too small.")
    root = Sandwich(layout.working(estimate.root), scores).root()
    return replace(
        estimate,
        root=layout.transform @ root,
        errors=errors,
        df_resid=None,
        notes=[*estimate.notes, *notes],
    )


def estimate_of(
    top: Maximum, sample: Sample, size: float, cov_type: str, clusters: Indices | None
) -> Estimate:
    """The estimate at `top`, from `size` observations."""
    plain = _is_plain(top, sample)
    if plain:
        estimate = top.solution.estimate(_expected(top, sample), errors="expected information")
    else:
        estimate = top.solution.estimate()
    if top.at_edge:
        estimate = replace(estimate, reason=top.solution.smoothed.optimum.reason)
    elif not estimate.converged:
        estimate = _partly_on_boundary(estimate, top, sample)
        if np.isfinite(estimate.root).all() and _only_looks_separated(top, sample):
            estimate = replace(estimate, converged=True, reason="the gradient vanished")
    unscaled = estimate.root
    if plain and top.likelihood.family.dispersion_is_scale:
        estimate = _with_pearson_scale(estimate, top, sample, size)
    if cov_type == "model":
        return estimate
    return _sandwich(replace(estimate, root=unscaled), top, sample, clusters)
