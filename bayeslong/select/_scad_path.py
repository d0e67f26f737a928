"""The path of SCAD-penalised estimates (Fan and Li 2001), by linearising the penalty."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import block_diag

from bayeslong._typing import Array, Indices
from bayeslong.engine.kernels import kernel
from bayeslong.engine.linalg import inverse_root, made_positive
from bayeslong.engine.newton import Evaluation, Objective, restricted

#: Fan and Li's constant: past this many times the threshold, a coefficient is not shrunk.
_FLAT = 3.7
#: The longest step, and one too short to matter, in standard errors.
_LONGEST, _SETTLED = 3.0, 1e-4


def scad_slope(size: Array, threshold: Array) -> Array:
    """The derivative of the penalty at a coefficient of this size."""
    return np.minimum(threshold, np.maximum(_FLAT * threshold - size, 0.0) / (_FLAT - 1))


@kernel
def _descend(
    curvature: Array, gradient: Array, start: Array, edges: Indices, weights: Array, tops: Array
) -> Array:
    """Maximise a quadratic less ``sum(weights * norm of each block)``, a block at a time.

    `tops` are the largest eigenvalues of the blocks' curvatures.
    """
    z, slope, target = start.copy(), gradient.copy(), np.empty(len(start))
    for _ in range(20_000):
        largest = 0.0
        for block in range(len(weights)):
            size = 0.0
            for j in range(edges[block], edges[block + 1]):
                target[j] = z[j] + slope[j] / tops[block]
                size += target[j] ** 2
            cut = weights[block] / tops[block]
            kept = 1.0 - cut / np.sqrt(size) if np.sqrt(size) > cut else 0.0
            for j in range(edges[block], edges[block + 1]):
                change, z[j] = kept * target[j] - z[j], kept * target[j]
                largest = max(largest, abs(change))
                for m in range(len(z)):
                    slope[m] -= curvature[j, m] * change
        if largest < 1e-9:
            break
    return z


class Path:
    """Penalised maxima of `objective`, whose unpenalised maximum is `centre`.

    Its coordinates are the z-scores of the penalised coefficients, with those of a term whitened
    together, and then directions in which only the other coefficients move.

    Parameters
    ----------
    root, transform
        A root of the robust covariance of the working coordinates, and their map to coefficients.
    groups
        The coefficients of each penalised term.
    has_value
        False if `objective` has only a gradient, as estimating equations do.
    """

    def __init__(
        self,
        objective: Objective,
        centre: Array,
        root: Array,
        transform: Array,
        groups: Sequence[Indices],
        has_value: bool,
    ) -> None:
        self.columns = np.concatenate(groups)
        self.edges = np.r_[0, np.cumsum([len(group) for group in groups])].astype(np.intp)
        self.has_value, self.size = has_value, len(self.columns)
        parts = [np.linalg.qr((transform[group] @ root).T) for group in groups]
        basis, triangle = np.linalg.qr(np.hstack([q for q, _ in parts]), mode="complete")
        basis[:, : self.size] = basis[:, : self.size] @ np.linalg.inv(triangle[: self.size].T)
        scores = np.linalg.solve(
            block_diag(*(r.T for _, r in parts)), transform[self.columns] @ centre
        )
        self.start = np.r_[scores, np.zeros(len(centre) - self.size)]
        self._directions = root @ basis
        self._origin = centre - self._directions @ self.start
        self._objective = restricted(objective, self._origin, self._directions)

    def working(self, z: Array) -> Array:
        return self._origin + self._directions @ z

    def sizes(self, z: Array) -> Array:
        """The length of each term's z-scores."""
        return np.sqrt(np.add.reduceat(z[: self.size] ** 2, self.edges[:-1]))

    def _proposal(self, z: Array, here: Evaluation, weights: Array) -> Array:
        """The maximum of the quadratic at `z`, less the linearised penalty."""
        curvature, n = here.curvature(), self.size
        if inverse_root(curvature) is None:
            curvature = made_positive(np.nan_to_num(curvature), 1e-4)
        free = np.linalg.solve(curvature[n:, n:], np.c_[curvature[n:, :n], here.gradient[n:]])
        reduced = np.c_[curvature[:n, :n], here.gradient[:n]] - curvature[:n, n:] @ free
        matrix, gradient = reduced[:, :n].copy(), reduced[:, n].copy()
        tops = np.diag(matrix)[self.edges[:-1]]
        for block in np.flatnonzero(np.diff(self.edges) > 1):
            own = slice(*self.edges[block : block + 2])
            tops[block] = np.linalg.eigvalsh(matrix[own, own])[-1]
        moved = _descend(matrix, gradient, z[:n].copy(), self.edges, weights, tops)
        return np.r_[moved, z[n:] + free[:, n] - free[:, :n] @ (moved - z[:n])]

    def _maximum(self, z: Array, penalty: float) -> tuple[Array, bool]:
        thresholds, here = penalty * np.sqrt(np.diff(self.edges)), self._objective(z)
        last, length = np.zeros(len(z)), 1.0
        for _ in range(300):
            weights = scad_slope(self.sizes(z), thresholds)
            proposal = self._proposal(z, here, weights)
            step = proposal - z
            if (longest := np.abs(step).max()) < _SETTLED:
                return proposal, True
            if not self.has_value:  # with nothing to climb, overshooting shows as turning back
                length = length / 2 if step @ last < -0.5 * (last @ last) else min(1.5 * length, 1)
            last, step = step, step * length / max(longest / _LONGEST, 1.0)
            floor = here.value - weights @ self.sizes(z) - 1e-10
            for _ in range(30):
                there = self._objective(z + step)
                gained = there.value - weights @ self.sizes(z + step) >= floor
                if there.finite and (gained or not self.has_value):
                    break
                step = step / 2
            else:
                break
            z, here = z + step, there
        return z, False

    def walk(self, penalties: Array) -> Iterator[tuple[Array, bool]]:
        """The maximum at each of the increasing `penalties`, and whether it was reached."""
        z = self.start
        for penalty in penalties:
            z, reached = self._maximum(z, penalty) if penalty else (z, True)
            yield z, reached
