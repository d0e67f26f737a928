"""The likelihood of a mixed model whose one effect has a Hermite-series density.

A variable u has the density P(u)^2 phi(u), where P is the sum of a_k He_k(u) / sqrt(k!) and a has
length one (Gallant and Nychka 1987). The effect is u, centred and scaled to have a standard
deviation sigma, so that a changes only its shape. A constant P gives the normal distribution.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy
from numpy.polynomial.hermite_e import hermevander

from bayeslong._typing import Array, Mask
from bayeslong.errors import EstimationError
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.quadrature import gauss_hermite

#: The points of adaptive quadrature.
POINTS = 21
#: A search stops at a gradient of this size, in standard errors, and has failed above the second.
_STATIONARY, _FAILED = 2e-3, 0.1
#: The likelihood has several maxima, so each new coefficient of P starts at each of these values.
_STARTS = (-0.6, 0.6)


def _basis(u: Array, size: int) -> Array:
    """The first `size` orthonormal Hermite polynomials at `u`, along a further axis."""
    return hermevander(u, size - 1) / np.sqrt(scipy.special.factorial(np.arange(size)))


@cache
def _moment_matrices(size: int) -> tuple[Array, Array]:
    """The mean of u and that of its square, as quadratic forms in a."""
    beside = np.diag(np.sqrt(np.arange(1.0, size + 1)), 1)
    times_u = beside + beside.T
    return times_u[:size, :size], (times_u @ times_u)[:size, :size]


def _mean_and_sd(a: Array) -> tuple[float, float]:
    mean, square = (a @ matrix @ a for matrix in _moment_matrices(len(a)))
    return float(mean), float(np.sqrt(square - mean**2))


def standardised_density(a: Array, x: Array) -> Array:
    """The density of the effect over its standard deviation, at `x`."""
    mean, sd = _mean_and_sd(a)
    u = mean + sd * x
    return sd * (_basis(u, len(a)) @ a) ** 2 * scipy.stats.norm.pdf(u)


@dataclass(frozen=True)
class SeriesFit:
    """A maximum. `point` is one of the model's own objective, and ends with a positive sigma."""

    llf: float
    point: Array
    a: Array


class HermiteLikelihood:
    """The log-likelihood of `model`, by adaptive quadrature with each weight multiplied by P^2."""

    def __init__(self, model: Any) -> None:
        self._arrays, design = model.arrays(), model.rows.random_design
        self._marginal = MarginalLikelihood(model.likelihood, self._arrays, design)
        self._codes, self._z = design.index[:, 0], design.columns[:, 0]
        rows = np.arange(len(self._codes))
        self._by_level = scipy.sparse.csr_array((np.ones(len(rows)), (self._codes, rows)))

    def __call__(self, point: Array, a: Array) -> tuple[float, Array, Array]:
        """The value, and its gradients by `point` and along the sphere of `a`.

        Each gradient is the mean of the score over the effects, given the responses.
        """
        marginal, arrays, likelihood = self._marginal, self._arrays, self._marginal.likelihood
        mean, sd = _mean_and_sd(a)
        scale = point[-1] / sd
        offset = arrays.offsets["mean"] - scale * mean * self._z
        marginal.arrays = replace(arrays, offsets={**arrays.offsets, "mean": offset})
        if (mode := marginal.mode(np.r_[point[:-1], scale])) is None:
            return -np.inf, np.zeros(len(point)), np.zeros(len(a))
        nodes, weights = gauss_hermite(POINTS)
        pivots = mode.precision.sparse.diagonal
        u = mode.u + nodes[:, None] / pivots  # shaped (nodes, levels)
        eta = mode.eta + scale * self._z * (u - mode.u)[:, self._codes]
        wanted = [(), *((name,) for name in likelihood.predictors)]
        logp, *scores = likelihood.density.derivatives(wanted, mean=eta, **marginal.density.fixed)
        log_mass = np.fmax((self._by_level @ logp.T).T, -np.inf) - u**2 / 2
        log_mass += (np.log(weights) + nodes**2 / 2)[:, None]
        largest, basis = log_mass.max(axis=0), _basis(u, len(a))
        mass, series = np.exp(log_mass - largest), basis @ a
        totals = (mass * series**2).sum(axis=0)
        posterior = (mass * series**2 / totals)[:, self._codes]
        weighted = {
            name: np.where(posterior > 0, posterior * score, 0.0)
            for name, score in zip(likelihood.predictors, scores, strict=True)
        }
        gradient = np.zeros(len(point))
        for name, score in weighted.items():
            where = marginal.slices[likelihood.part_of(name)]
            gradient[where] += score.sum(axis=0) @ arrays.matrices[name]
        by_effect = weighted["mean"] * self._z
        gradient[-1] = np.sum(by_effect * (u - mean)[:, self._codes]) / sd
        mean_by_a, square_by_a = (2 * matrix @ a for matrix in _moment_matrices(len(a)))
        by_a = 2 * np.tensordot(mass * series / totals, basis, 2)
        by_a -= scale * by_effect.sum() * mean_by_a
        by_a -= scale * gradient[-1] * (square_by_a / 2 - mean * mean_by_a) / sd
        value = float(np.sum(largest + np.log(totals / pivots)))
        return value, gradient, by_a - a * (a @ by_a)

    def _maximum(self, point: Array, a: Array, axes: Array) -> SeriesFit | None:
        """Search from `point` and `a`. The columns of `axes` are steps of one standard error."""
        size, a_step = axes.shape[1], self._by_level.shape[0] ** -0.5

        def moved(x: Array) -> tuple[Array, Array, float]:
            direction = a + a_step * x[size:]
            length = float(np.linalg.norm(direction))
            return point + axes @ x[:size], direction / length, length

        def loss(x: Array) -> tuple[float, Array]:
            there, unit, length = moved(x)
            value, gradient, by_a = self(there, unit)
            if not np.isfinite(value):
                return np.inf, np.zeros(len(x))
            return -value, -np.r_[gradient @ axes, by_a * a_step / length]

        with np.errstate(all="ignore"):
            optimum = scipy.optimize.minimize(
                loss, np.zeros(size + len(a)), jac=True, method="BFGS", tol=_STATIONARY
            )
        if not (np.isfinite(optimum.fun) and np.abs(optimum.jac).max() < _FAILED):
            return None
        there, unit, _ = moved(optimum.x)
        mirror = np.copysign(1.0, there[-1]) ** np.arange(len(a))
        return SeriesFit(-optimum.fun, np.r_[there[:-1], abs(there[-1])], unit * mirror)

    def fits(self, start: Array, axes: Array, degree: int) -> Iterator[SeriesFit]:
        """The highest maximum that is found for each degree of P, from 0 to `degree`."""
        if (best := self._maximum(start, np.ones(1), axes)) is None:
            raise EstimationError("The fit with normal effects did not converge.")
        yield best
        for size in range(2, degree + 2):
            lower = {tuple(best.a), tuple(np.eye(size - 1)[0])}
            starts = [np.r_[a, last] / np.hypot(1, last) for a in sorted(lower) for last in _STARTS]
            maxima = [x for a in starts if (x := self._maximum(best.point, a, axes))]
            if not maxima:
                raise EstimationError(f"The fit of degree {size - 1} did not converge.")
            best = max(replace(best, a=np.r_[best.a, 0.0]), *maxima, key=lambda fit: fit.llf)
            yield best


def search_axes(information: Array, free: Mask) -> Array:
    """Directions among the `free` coordinates, each about one standard error long."""
    matrix = information[np.ix_(free, free)]
    scales = np.sqrt(np.abs(matrix.diagonal()))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    return np.eye(len(free))[:, free] @ (vectors / scales[:, None] / np.sqrt(np.abs(values)))
