"""Starting directions, from a pool that does not rely on the curve being monotone.

Everything here is weighted least squares on the working residuals of a fit without the index. The
covariates are whitened, so that every unit direction gives an index of variance one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from bayeslong._typing import Array

#: The degree of the polynomial that stands for the curve, and the most random directions tried.
_DEGREE, _SPREAD = 5, 50
#: The best few directions are refined, by at most this many Gauss-Newton steps each.
_REFINED, _STEPS = 4, 8

#: The most rows that the search looks at, and the most covariates of its quadratic form.
_ROWS, _QUADRATIC = 10_000, 20

#: Directions whose cosine is above this are one start.
_SAME = 0.95


@dataclass(frozen=True)
class _Problem:
    """Covariates `z`; and, times the `root` of each weight, the response and the other columns."""

    z: Array
    root: Array
    response: Array
    others: Array

    def _beside(self, columns: Array) -> Array:
        """What the orthonormal `others` leave of columns that are stored as rows."""
        return columns - (columns @ self.others) @ self.others.T

    def regress(self, columns: Array) -> tuple[Array, float]:
        """The coefficients of columns that are stored as rows, and the sum of squares explained."""
        rest = self._beside(columns * self.root)
        gram, totals = rest @ rest.T, rest @ self.response
        gram[np.diag_indices(len(gram))] += 1e-10 * gram.trace() + 1e-300
        coefficients = np.linalg.solve(gram, totals)
        return coefficients, float(coefficients @ totals)

    def powers(self, direction: Array) -> Array:
        """Powers of the index, which is first squashed so that outliers do not decide."""
        powers = np.empty((_DEGREE, len(self.z)))
        powers[0] = np.tanh(self.z @ direction / 3)
        for k in range(1, _DEGREE):
            np.multiply(powers[k - 1], powers[0], out=powers[k])
        return powers

    def refine(self, direction: Array) -> tuple[float, Array]:
        """Gauss-Newton steps for the direction and a polynomial in it."""
        powers = self.powers(direction)
        coefficients, score = self.regress(powers)
        for _ in range(_STEPS):
            slope = coefficients[0] + (coefficients[1:] * np.arange(2, _DEGREE + 1)) @ powers[:-1]
            plane = null_space(direction[None])
            tangent = (self.z @ plane).T * (slope * (1 - powers[0] ** 2) / 3)
            step = self.regress(np.vstack([powers, tangent]))[0][_DEGREE:]
            step /= max(np.linalg.norm(step) / 0.5, 1.0)
            for share in (1.0, 0.4, 0.1):
                trial = _unit(direction + share * plane @ step)
                updated, better = self.regress(powers := self.powers(trial))
                if better > score:
                    break
            else:
                break
            direction, coefficients, score = trial, updated, better
            if np.linalg.norm(step) < 0.01:
                break
        return score, direction

    def candidates(self) -> Array:
        """The linear fit, the axes of a quadratic one (Li 1992), and spread-out directions."""
        z, size = self.z.T, self.z.shape[1]
        pool = [self.regress(z)[0][None], np.eye(size)]
        if size <= _QUADRATIC and len(self.z) > size * (size + 3):
            rows, columns = np.triu_indices(size)
            form = np.zeros((size, size))
            form[rows, columns] = self.regress(np.vstack([z[rows] * z[columns], z]))[0][:-size]
        else:
            form = (z * (self.root * self.response)) @ self.z
        pool.append(np.linalg.eigh(form + form.T)[1].T)
        pool.append(np.random.default_rng(0).normal(size=(min(_SPREAD, 8 * size), size)))
        directions = np.vstack(pool)
        return _unit(directions[np.linalg.norm(directions, axis=1) > 0])


def _unit(directions: Array) -> Array:
    return directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def _distinct(directions: list[Array], cosine: float) -> list[Array]:
    kept: list[Array] = []
    for direction in directions:
        if all(abs(direction @ other) < cosine for other in kept):
            kept.append(direction)
    return kept


def starting_directions(z: Array, others: Array, residuals: Array, weights: Array) -> list[Array]:
    """The directions worth fitting from, best first.

    Parameters
    ----------
    z, others
        The whitened covariates of the index, and the other columns of the mean.
    residuals, weights
        Working residuals on the scale of the link, and their precisions.
    """
    if z.shape[1] == 1:
        return [np.ones(1)]
    if len(z) > _ROWS:  # thinned in an order that the caller's does not affect
        rows = np.lexsort((residuals, z @ np.sqrt(np.arange(2, z.shape[1] + 2))))
        rows = rows[np.linspace(0, len(z) - 1, _ROWS).astype(int)]
        z, others, residuals, weights = z[rows], others[rows], residuals[rows], weights[rows]
    root = np.sqrt(weights)
    basis = np.linalg.qr(np.column_stack([root, others * root[:, None]]))[0]
    response = root * residuals
    problem = _Problem(z, root, response - basis @ (response @ basis), basis)
    pool = sorted(problem.candidates(), key=lambda x: -problem.regress(problem.powers(x))[1])
    refined = [problem.refine(x) for x in _distinct(pool, 0.9)[:_REFINED]]
    refined.sort(key=lambda pair: -pair[0])
    # A polynomial is only a guide to the spline, so any near rival is tried too.
    best = refined[0][0]
    noise = (problem.response @ problem.response - best) / len(z)
    return _distinct([x for score, x in refined if score > 0.8 * best - 6 * noise], _SAME)
