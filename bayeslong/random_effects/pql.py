"""Penalised quasi-likelihood (Breslow and Clayton 1993), as in MASS's ``glmmPQL``."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.newton import ridge
from bayeslong.families.arrays import Sample
from bayeslong.families.likelihood import likelihood
from bayeslong.random_effects import search
from bayeslong.random_effects.marginal_likelihood import Integral
from bayeslong.random_effects.search import Fitted


def _working(first: Fitted, eta: Array, scale: float | None) -> Sample:
    """The linear mixed model of the working response, whose variances are in the offset."""
    found, sample, parts = first.integral.likelihood, first.integral.sample, first.coefficients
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


def fit(first: Fitted, diagonal: Array, scale: float | None) -> Fitted:
    """Fit working linear mixed models by maximum likelihood, from the Laplace fit `first`.

    Parameters
    ----------
    diagonal
        The ridge weights of the coefficients of `first`.
    scale
        For a discrete family, what multiplies its variance, or None to estimate that.
    """
    integral, parts, eta = first.integral, first.coefficients, first.mode.eta
    size, discrete = len(parts["mean"]), integral.likelihood.family.discrete
    logs = np.zeros(int(scale is None)) if discrete else parts["dispersion"]
    point = np.r_[parts["mean"], logs, first.loadings]
    weights, penalised = np.zeros(len(point)), size if discrete else len(diagonal)
    weights[:penalised] = diagonal[:penalised]
    unit, fitted = search.variance_scale(integral, parts), None
    for iteration in range(1, 201):
        working = Integral(likelihood("gaussian"), _working(first, eta, scale), integral.structure)
        start = search.off_zero(working, point, unit)
        found = search.climb(working, start, partial(ridge, weights=weights), tolerance=1e-13)
        if found is None:
            break
        fitted, point = found, found.point
        change = float(np.mean(-found.mode.bends * (found.mode.eta - eta) ** 2))
        if change < 1e-13:
            return replace(fitted, optimum=replace(fitted.optimum, iterations=iteration))
        eta = found.mode.eta if iteration < 30 else (eta + found.mode.eta) / 2
    if fitted is None:
        curvature, held = np.full((len(point),) * 2, np.nan), np.zeros(len(point), bool)
        stopped = replace(first.optimum, point=point, curvature=curvature)
        fitted = Fitted(working, stopped, first.mode, held)
    reason = "the working response of PQL did not settle; use method='ml'"
    return replace(fitted, optimum=replace(fitted.optimum, converged=False, reason=reason))
