"""The path of SCAD-penalised estimates (Fan and Li 2001), by linearising the penalty."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import block_diag

from bayeslong._typing import Array, Indices
from bayeslong.core.nesting import SCADProblem
from bayeslong.engine.kernels import kernel
from bayeslong.engine.linalg import inverse_root, made_positive
from bayeslong.engine.newton import Evaluation, restricted

#: Fan and Li's constant a: past this many times the threshold, a coefficient is not shrunk.
_SCAD_A = 3.7
#: The longest step, and one too short to matter, in standard errors.
_MAX_STEP, _CONVERGED_STEP = 3.0, 1e-4
#: The most linearisations at one penalty, and the most halvings of one step.
_MAX_ITERATIONS, _MAX_HALVINGS = 300, 30
#: A step may lower the penalised objective by this much, which is rounding error.
_ROUNDING = 1e-10
#: An indefinite curvature has its eigenvalues raised to this share of the largest.
_EIGENVALUE_FLOOR = 1e-4
#: Coordinate descent stops after this many sweeps, or once no z-score changes by this much.
_MAX_SWEEPS, _SWEEP_TOLERANCE = 20_000, 1e-9


def scad_derivative(size: Array, threshold: Array) -> Array:
    """The derivative of the penalty at a coefficient of this size."""
    return np.minimum(threshold, np.maximum(_SCAD_A * threshold - size, 0.0) / (_SCAD_A - 1))


@kernel
def _coordinate_descent(
    curvature: Array,
    gradient: Array,
    start: Array,
    edges: Indices,
    weights: Array,
    lipschitz: Array,
) -> Array:
    """Maximise a quadratic less ``sum(weights * norm of each block)``, which is a group lasso.

    Each block in turn takes a gradient step and is soft-thresholded. The step is one over its
    `lipschitz` constant, the largest eigenvalue of its curvature.
    """
    z, score, target = start.copy(), gradient.copy(), np.empty(len(start))
    for _ in range(_MAX_SWEEPS):
        largest_change = 0.0
        for block in range(len(weights)):
            squared_norm = 0.0
            for j in range(edges[block], edges[block + 1]):
                target[j] = z[j] + score[j] / lipschitz[block]
                squared_norm += target[j] ** 2
            threshold = weights[block] / lipschitz[block]
            shrinkage = (
                1.0 - threshold / np.sqrt(squared_norm)
                if np.sqrt(squared_norm) > threshold
                else 0.0
            )
            for j in range(edges[block], edges[block + 1]):
                change, z[j] = shrinkage * target[j] - z[j], shrinkage * target[j]
                largest_change = max(largest_change, abs(change))
                for m in range(len(z)):
                    score[m] -= curvature[j, m] * change
        if largest_change < _SWEEP_TOLERANCE:
            break
    return z


class SCADPath:
    """The penalised maxima of the objective of `problem`.

    Its coordinates are the z-scores of the penalised coefficients, with those of a term whitened
    together, and then directions in which only the other coefficients move.

    Parameters
    ----------
    transform
        The map from working coordinates to coefficients.
    groups
        The coefficients of each penalised term.
    """

    def __init__(self, problem: SCADProblem, transform: Array, groups: Sequence[Indices]) -> None:
        estimate, root = problem.point, problem.root
        self.columns = np.concatenate(groups)
        self.edges = np.r_[0, np.cumsum([len(group) for group in groups])].astype(np.intp)
        self.has_value, self.size = problem.has_value, len(self.columns)
        factors = [np.linalg.qr((transform[group] @ root).T) for group in groups]
        basis, triangle = np.linalg.qr(np.hstack([q for q, _ in factors]), mode="complete")
        basis[:, : self.size] = basis[:, : self.size] @ np.linalg.inv(triangle[: self.size].T)
        scores = np.linalg.solve(
            block_diag(*(r.T for _, r in factors)), transform[self.columns] @ estimate
        )
        self.start = np.r_[scores, np.zeros(len(estimate) - self.size)]
        self._directions = root @ basis
        self._origin = estimate - self._directions @ self.start
        self._objective = restricted(problem.objective, self._origin, self._directions)

    def working(self, z: Array) -> Array:
        return self._origin + self._directions @ z

    def norms(self, z: Array) -> Array:
        """The Euclidean norm of each term's z-scores."""
        return np.sqrt(np.add.reduceat(z[: self.size] ** 2, self.edges[:-1]))

    def _proposal(self, z: Array, current: Evaluation, weights: Array) -> Array:
        """The maximum of the quadratic at `z`, less the linearised penalty."""
        curvature, n = current.curvature(), self.size
        if inverse_root(curvature) is None:
            curvature = made_positive(np.nan_to_num(curvature), _EIGENVALUE_FLOOR)
        # The unpenalised coordinates are profiled out, which leaves the Schur complement.
        free = np.linalg.solve(curvature[n:, n:], np.c_[curvature[n:, :n], current.gradient[n:]])
        reduced = np.c_[curvature[:n, :n], current.gradient[:n]] - curvature[:n, n:] @ free
        matrix, gradient = reduced[:, :n].copy(), reduced[:, n].copy()
        lipschitz = np.diag(matrix)[self.edges[:-1]]
        for block in np.flatnonzero(np.diff(self.edges) > 1):
            members = slice(*self.edges[block : block + 2])
            lipschitz[block] = np.linalg.eigvalsh(matrix[members, members])[-1]
        penalised = _coordinate_descent(
            matrix, gradient, z[:n].copy(), self.edges, weights, lipschitz
        )
        return np.r_[penalised, z[n:] + free[:, n] - free[:, :n] @ (penalised - z[:n])]

    def _maximize(self, z: Array, penalty: float) -> tuple[Array, bool]:
        thresholds, current = penalty * np.sqrt(np.diff(self.edges)), self._objective(z)
        previous_step, damping = np.zeros(len(z)), 1.0
        for _ in range(_MAX_ITERATIONS):
            weights = scad_derivative(self.norms(z), thresholds)
            proposal = self._proposal(z, current, weights)
            step = proposal - z
            if (step_size := np.abs(step).max()) < _CONVERGED_STEP:
                return proposal, True
            if not self.has_value:
                # There is no value to search along, so a step that undoes more than half of the
                # last one is taken as the sign of overshooting.
                overshot = step @ previous_step < -0.5 * (previous_step @ previous_step)
                damping = damping / 2 if overshot else min(1.5 * damping, 1)
            previous_step, step = step, step * damping / max(step_size / _MAX_STEP, 1.0)
            least_value = current.value - weights @ self.norms(z) - _ROUNDING
            for _ in range(_MAX_HALVINGS):
                trial = self._objective(z + step)
                improved = trial.value - weights @ self.norms(z + step) >= least_value
                if trial.finite and (improved or not self.has_value):
                    break
                step = step / 2
            else:
                break
            z, current = z + step, trial
        return z, False

    def maxima(self, penalties: Array) -> Iterator[tuple[Array, bool]]:
        """The maximum at each of the increasing `penalties`, and whether it converged."""
        z = self.start
        for penalty in penalties:
            z, converged = self._maximize(z, penalty) if penalty else (z, True)
            yield z, converged
