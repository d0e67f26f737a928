"""Penalised quasi-likelihood (Breslow and Clayton 1993), as in MASS's ``glmmPQL``."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.newton import ridge
from bayeslong.families.arrays import Sample
from bayeslong.families.likelihood import likelihood
from bayeslong.random_effects import optimization
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.optimization import MarginalSolution


def _working(first: MarginalSolution, eta: Array, scale: float | None) -> Sample:
    """The linear mixed model of the working response, whose variances are in the offset."""
    found, sample, parts = first.marginal.likelihood, first.marginal.sample, first.coefficients
    given = {name: sample.predictor(name, parts[name]) for name in found.parts[1:]}
    given |= {"trials": sample.trials, "mean": eta}
    if found.family.discrete:
        matrix = np.ones((len(eta), int(scale is None)))
        offset = 0.0 if scale is None else np.log(scale)
    else:
        given["dispersion"] = np.zeros(())
        matrix, offset = sample.matrices["dispersion"], sample.offsets["dispersion"]
    mean, slope = found.expectation.derivatives([(), ("mean",)], **given)
    with np.errstate(all="ignore"):
        response = eta + (sample.y - mean) / slope
        offset = offset + np.log(found.variance(**given) / slope**2)
    matrices = {"mean": sample.matrices["mean"], "dispersion": matrix}
    offsets = {"mean": sample.offsets["mean"], "dispersion": offset}
    return Sample(response, 1.0, sample.weights, matrices, offsets)


def fit(first: MarginalSolution, diagonal: Array, scale: float | None) -> MarginalSolution:
    """Fit working linear mixed models by maximum likelihood, from the Laplace fit `first`.

    Parameters
    ----------
    diagonal
        The ridge weights of the coefficients of `first`.
    scale
        For a discrete family, what multiplies its variance, or None to estimate that.
    """
    marginal, parts, eta = first.marginal, first.coefficients, first.mode.eta
    size, discrete = len(parts["mean"]), marginal.likelihood.family.discrete
    logs = np.zeros(int(scale is None)) if discrete else parts["dispersion"]
    point = np.r_[parts["mean"], logs, first.cholesky_entries]
    weights, penalised = np.zeros(len(point)), size if discrete else len(diagonal)
    weights[:penalised] = diagonal[:penalised]
    unit, solution = optimization.variance_scale(marginal, parts), None
    for iteration in range(1, 201):
        working = MarginalLikelihood(
            likelihood("gaussian"), _working(first, eta, scale), marginal.random_design
        )
        start = optimization.move_off_zero(working, point, unit)
        found = optimization.maximize_marginal(
            working, start, partial(ridge, weights=weights), tolerance=1e-13
        )
        if found is None:
            break
        solution, point = found, found.point
        change = float(np.mean(-found.mode.second_derivative * (found.mode.eta - eta) ** 2))
        if change < 1e-13:
            return replace(solution, optimum=replace(solution.optimum, iterations=iteration))
        eta = found.mode.eta if iteration < 30 else (eta + found.mode.eta) / 2
    if solution is None:
        curvature, held = np.full((len(point),) * 2, np.nan), np.zeros(len(point), bool)
        stopped = replace(first.optimum, point=point, curvature=curvature)
        solution = MarginalSolution(working, stopped, first.mode, held)
    reason = "the working response of PQL did not settle; use method='ml'"
    return replace(solution, optimum=replace(solution.optimum, converged=False, reason=reason))
