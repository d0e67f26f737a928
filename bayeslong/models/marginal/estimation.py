"""From a marginal model to its GEE estimate: the start, the solution, its covariance and QIC."""

from dataclasses import replace

import numpy as np

from bayeslong._messages import listing, plural
from bayeslong._typing import Array
from bayeslong.core import estimation
from bayeslong.core.layout import Layout
from bayeslong.engine.linalg import block_diagonal, triangular_root
from bayeslong.engine.predictors import PredictorObjective, weighted_gram
from bayeslong.engine.smoothing import Smoothed
from bayeslong.errors import DataError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal import scoring
from bayeslong.models.marginal.moments import MomentModel
from bayeslong.models.marginal.scoring import EvaluatedEquations

#: Each `cov_type`, as a summary words it.
COV_TYPES = {
    "robust": "robust (sandwich by subject)",
    "model": "model-based (they need the right variance and correlation)",
    "bias_corrected": "bias-corrected sandwich (Mancl and DeRouen 2001)",
    "cr2": "CR2 sandwich",
}
#: A scale under this fraction of a typical one is rounding error.
_EXACT_FIT = 1e-22


def require_subjects(model: MomentModel, purpose: str) -> None:
    """Refuse a `purpose` that needs the subjects' estimating functions to span every direction."""
    subjects, size = model.learned["subjects"], len(model.layout.names)
    if subjects <= size:
        raise DataError(
            f"There are too few subjects: {purpose} needs more subjects than coefficients, but "
            f"{model.subject!r} has {plural(subjects, 'subject')} and the model has "
            f"{plural(size, 'coefficient')}. Use fewer terms, or trust a model: GEE with "
            "fit(cov_type='model'), or a GLMM."
        )


def _independence_fit(model: MomentModel, start: Estimate | None) -> Smoothed:
    """The fit under independence, which alone maximises something: the quasi-likelihood."""
    equations, layout, likelihood = model.equations, model.mean_layout, model.likelihood
    x, y, trials = equations.matrix, equations.y, equations.trials
    fixed = {"y": y, "trials": trials, "dispersion": np.log(model.typical_scale)}
    # The family of a fractional response has no dispersion to take up its units.
    weights = None if equations.correlation.weights is None else equations.row_weights
    weights = equations.row_weights / model.typical_scale if model.fractional else weights
    objective = PredictorObjective(
        likelihood.density, {"mean": x}, {"mean": equations.offset}, fixed, weights
    )
    with np.errstate(all="ignore"):
        eta = likelihood.link.apply((y / trials + model.learned["mean"]) / 2) - equations.offset
        least_squares, free = np.zeros(len(layout.names)), layout.parts["mean"].free
        least_squares[free] = (eta @ x)[free] / len(y)
    starts = [*([model.mean_point(start)] if start else []), least_squares]
    point = next(
        (z for z in starts if np.isfinite(equations.pearson_terms(z)).all()), layout.centre
    )
    smoothed = estimation.solve(layout, objective, point).smoothed
    optimum = smoothed.optimum
    if undetermined := layout.undetermined(optimum.curvature):
        reason = (
            f"no finite estimate exists for {listing(undetermined)}, as under separation or with "
            "a group whose responses are all zero; remove or pool those terms"
        )
    elif not optimum.converged:
        reason = f"{optimum.reason}, even under independence; try the family's default link"
    else:
        return smoothed
    return replace(smoothed, optimum=replace(optimum, converged=False, reason=reason))


def solve(model: MomentModel, start: Estimate | None) -> tuple[EvaluatedEquations, Smoothed]:
    """Solve the equations, starting from the fit under independence."""
    equations, independence = model.equations, _independence_fit(model, start)
    point = independence.optimum.point
    if not independence.optimum.converged:
        with np.errstate(all="ignore"):
            alpha = np.zeros(len(equations.correlation.counts))
            return EvaluatedEquations.at(equations, point, alpha), independence
    residuals = equations.pearson_terms(point)[1]
    if residuals @ residuals < _EXACT_FIT * model.typical_scale * len(residuals):
        raise DataError(
            f"The formula fits {model.response_label!r} exactly, so there is no variance or "
            "correlation to estimate. Remove the terms that determine it."
        )
    return scoring.solve(equations, point, list(model.mean_layout.penalties.values()))


def _qic(solution: EvaluatedEquations, robust_root: Array) -> float:
    """Pan's (2001) criterion, at a scale of one."""
    equations = solution.equations
    eta = equations.predictor(solution.point)
    unscaled = equations.likelihood.at(equations.trials, mean=eta, dispersion=0.0)
    weights, root_weights = equations.row_weights, equations.pearson_terms(solution.point)[0]
    independence = weighted_gram(equations.matrix, weights * root_weights**2, equations.matrix)
    trace = np.sum(robust_root * (independence @ robust_root))
    return float(weights @ unscaled.unit_deviance(equations.y) + 2 * trace)


def gee_estimate(
    layout: Layout,
    solution: EvaluatedEquations,
    smoothed: Smoothed,
    cov_type: str = "robust",
    scale: float | None = None,
) -> Estimate:
    """The GEE estimate. `scale` replaces the estimated one in a model-based covariance."""
    optimum, penalty = smoothed.optimum, smoothed.diagonal
    correlation = solution.equations.correlation
    root, qic = np.full((len(penalty),) * 2, np.nan), np.nan
    sandwich = solution.sandwich(penalty)
    if np.isfinite(sandwich.model_root).all() and np.isfinite(solution.scores).all():
        root = sandwich.root()
        qic = _qic(solution, root)
    if cov_type == "model":
        root = sandwich.model_root * np.sqrt((scale or solution.scale) / solution.scale)
    elif cov_type == "bias_corrected" and optimum.converged:
        root = solution.bias_corrected_root(penalty)
    return estimation.Solution(layout, smoothed, np.nan, np.diag(penalty), None).estimate(
        root=layout.transform @ root,
        llf=None,
        converged=optimum.converged,
        reason=optimum.reason,
        errors=COV_TYPES[cov_type] + (f", with the scale fixed at {scale:g}" if scale else ""),
        notes=correlation.notes(solution.alpha),
        extras={
            "alpha": solution.alpha,
            "scale": correlation.mean_square(solution.pearson),
            "qic": qic,
        },
    )


def with_dispersion(
    estimate: Estimate, layout: Layout, solution: EvaluatedEquations, penalty: Array, robust: bool
) -> Estimate:
    """`estimate` of the mean, followed by the coefficients of the scale's formula if it has one.

    Their errors are a sandwich's. If those of the mean are the plain `robust` ones, the two sets
    have the covariances of one sandwich; otherwise they are taken as uncorrelated.
    """
    equations, dispersion = solution.equations, solution.equations.dispersion
    if dispersion is None:
        return estimate
    size, transform = len(penalty), layout.parts["dispersion"].transform
    root = np.full((len(layout.names),) * 2, np.nan)
    if estimate.converged:
        mean = solution.sandwich(penalty).influence()
        slopes = equations.matrix * equations.pearson_terms(solution.point, 1)[3][:, None]
        own, by_mean = dispersion.influence(solution.pearson, slopes, equations.row_weights)
        own = equations.panel.totals(own)
        influence = np.hstack([mean, mean @ by_mean.T])
        influence[: len(own), size:] += own - equations.explained_by_dropout(own)
        root = layout.transform @ triangular_root(influence.T)
        root = root if robust else block_diagonal(estimate.root, root[size:])
    undetermined = [] if dispersion.converged else layout.parts["dispersion"].names
    reason = (
        f"no finite estimate exists for {listing(undetermined)}, as when the mean fits some group "
        "exactly; use a simpler formula for the dispersion"
    )
    return replace(
        estimate,
        names=layout.names,
        values=np.r_[estimate.values, transform @ dispersion.point],
        root=root,
        df=estimate.df + len(transform),
        converged=estimate.converged and not undetermined,
        reason=reason if estimate.converged and undetermined else estimate.reason,
    )
