"""Penalised quasi-likelihood (Breslow and Clayton 1993), as in MASS's ``glmmPQL``."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.newton import ridge
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import likelihood
from bayeslong.random_effects import optimization
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.optimization import MarginalSolution

#: PQL has converged once the mean squared change of the predictor, in standard errors, is under
#: this.
_TOLERANCE = 1e-13
#: Iterations are damped by half after the first of these, and given up after the second.
_UNDAMPED, _MAX_ITERATIONS = 30, 200


def _working(first: MarginalSolution, eta: Array, scale: float | None) -> ModelArrays:
    """The linear mixed model of the working response, whose variances are in the offset."""
    likelihood, arrays, parts = first.marginal.likelihood, first.marginal.arrays, first.coefficients
    inputs = {name: arrays.predictor(name, parts[name]) for name in likelihood.parts[1:]}
    inputs |= {"trials": arrays.trials, "mean": eta}
    if not likelihood.family.dispersion_is_scale:
        matrix = np.ones((len(eta), int(scale is None)))
        offset = 0.0 if scale is None else np.log(scale)
    else:
        inputs["dispersion"] = np.zeros(())
        matrix, offset = arrays.matrices["dispersion"], arrays.offsets["dispersion"]
    mean, slope = likelihood.expectation.derivatives([(), ("mean",)], **inputs)
    with np.errstate(all="ignore"):
        response = eta + (arrays.y - mean) / slope
        offset = offset + np.log(likelihood.variance(**inputs) / slope**2)
    matrices = {"mean": arrays.matrices["mean"], "dispersion": matrix}
    offsets = {"mean": arrays.offsets["mean"], "dispersion": offset}
    return ModelArrays(response, 1.0, arrays.weights, matrices, offsets)


def fit(first: MarginalSolution, diagonal: Array, scale: float | None) -> MarginalSolution:
    """Fit working linear mixed models by maximum likelihood, from the Laplace fit `first`.

    Parameters
    ----------
    diagonal
        The ridge weights of the coefficients of `first`.
    scale
        What multiplies the variance of a family that has no scale of its own, or None to
        estimate that.
    """
    marginal, parts, eta = first.marginal, first.coefficients, first.mode.eta
    size, scaled = len(parts["mean"]), not marginal.likelihood.family.dispersion_is_scale
    logs = np.zeros(int(scale is None)) if scaled else parts["dispersion"]
    point = np.r_[parts["mean"], logs, first.cholesky_entries]
    weights, penalised = np.zeros(len(point)), size if scaled else len(diagonal)
    weights[:penalised] = diagonal[:penalised]
    unit, solution = optimization.variance_scale(marginal, parts), None
    for iteration in range(1, _MAX_ITERATIONS + 1):
        working = MarginalLikelihood(
            likelihood("gaussian"), _working(first, eta, scale), marginal.random_design
        )
        start = optimization.move_off_zero(working, point, unit)
        updated = optimization.maximize_marginal(
            working, start, partial(ridge, weights=weights), tolerance=_TOLERANCE
        )
        if updated is None:
            break
        solution, point = updated, updated.point
        change = float(np.mean(-updated.mode.second_derivative * (updated.mode.eta - eta) ** 2))
        if change < _TOLERANCE:
            return replace(solution, optimum=replace(solution.optimum, iterations=iteration))
        eta = updated.mode.eta if iteration < _UNDAMPED else (eta + updated.mode.eta) / 2
    if solution is None:
        curvature, held = np.full((len(point),) * 2, np.nan), np.zeros(len(point), bool)
        stopped = replace(first.optimum, point=point, curvature=curvature)
        solution = MarginalSolution(working, stopped, first.mode, held)
    reason = "the working response of PQL did not settle; use method='ml'"
    return replace(solution, optimum=replace(solution.optimum, converged=False, reason=reason))
