"""A log-density as a function of one flat vector, and its Laplace approximation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from bayeslong._typing import Array, Mask, Tensor
from bayeslong.engine.linalg import inverse_root, made_positive
from bayeslong.engine.newton import Evaluation, differenced_curvature, maximize
from bayeslong.engine.rewriting import substituted
from bayeslong.engine.tape import Tape
from bayeslong.errors import EstimationError

#: From a point to the log-density there and its gradient.
Density = Callable[[Array], tuple[float, Array]]

#: Up to this many coordinates, the whole covariance matrix whitens the sampler.
_DENSE = 300
#: The search for the posterior mode ends at this Newton decrement.
_MODE_TOLERANCE = 1e-6
#: Curvature is measured over this many standard deviations, so that a corner does not dominate it.
_STEP = 0.25


@dataclass(frozen=True)
class Whitening:
    """The map ``centre + R z`` under which the posterior is close to a standard normal.

    R is `dense` in its first columns, and the diagonal `spread` in the rest.
    """

    centre: Array
    dense: Array
    spread: Array

    def colour(self, z: Array) -> Array:
        width = self.dense.shape[1]
        point = self.centre + z[..., :width] @ self.dense.T
        point[..., width:] += self.spread * z[..., width:]
        return point

    def whitened_gradient(self, gradient: Array) -> Array:
        width = self.dense.shape[1]
        return np.concatenate([gradient @ self.dense, self.spread * gradient[width:]])


@dataclass(frozen=True)
class Target:
    """A `log_density` and its `gradient`, as expressions of the unconstrained vector `point`.

    The coordinates after the first `shared` are local ones, such as the effects of each group.
    """

    point: Tensor
    log_density: Tensor
    gradient: Tensor
    start: Array
    shared: int

    def __getstate__(self) -> tuple[Any, ...]:
        """The nodes come first and in order, or pickling a deep graph would recurse too far."""
        return list(toposort([self.log_density, self.gradient])), vars(self)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        vars(self).update(state[1])

    def whitened(self, whitening: Whitening) -> "Target":
        """This target in the coordinates z of `whitening`."""
        z, (size, width) = self.point.type(), whitening.dense.shape
        point = whitening.centre + pt.dot(whitening.dense, z[:width])
        if width < size:
            point = pt.inc_subtensor(point[width:], whitening.spread * z[width:])
        value, gradient = substituted([self.log_density, self.gradient], {self.point: point})
        pieces = [pt.dot(gradient, whitening.dense), whitening.spread * gradient[width:]]
        return Target(z, value, pt.concatenate(pieces), np.zeros(size), self.shared)

    def density(self) -> Density:
        """A function for one thread. It is minus infinity where either result is not finite."""
        # Times zero, the gradient's sum is zero if all of it is finite, and else NaN.
        checked = self.log_density + (self.gradient * np.float64(0.0)).sum()
        tape = Tape(self.point, [checked, self.gradient], self.start)

        def density(point: Array) -> tuple[float, Array]:
            value, gradient = tape(point)
            if -np.inf < (log_density := float(value)) < np.inf:
                return log_density, gradient.copy()
            return -np.inf, np.zeros(len(point))

        return density


def covariance_root(curvature: Array) -> Array:
    root = inverse_root(curvature)
    if root is None:
        root = inverse_root(made_positive(np.nan_to_num(curvature), 1e-4))
    return np.eye(len(curvature)) if root is None else root


def _rewhiten(density: Density, old: Whitening, step: float) -> Whitening:
    """Measure the curvature at the centre of `old`, in its coordinates, and absorb it."""
    size, width = old.dense.shape

    def gradient(z: Array) -> Array:
        """Where the density is zero, it is extrapolated from nearer the centre."""
        for shrinkage in 10.0 ** np.arange(5):
            value, slope = density(old.colour(z / shrinkage))
            if np.isfinite(value):
                break
        return shrinkage * old.whitened_gradient(slope)

    if width == size:
        curvature = differenced_curvature(gradient, np.zeros(size), step)
        return Whitening(old.centre, old.dense @ covariance_root(curvature), old.spread)

    def hessian_product(direction: Array) -> Array:
        return (gradient(-step * direction) - gradient(step * direction)) / (2 * step)

    # Local coordinates are taken as independent given the rest; random signs find their diagonal.
    columns = np.array([hessian_product(direction) for direction in np.eye(width, size)]).T
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (64, size)) * (np.arange(size) >= width)
    diagonal = np.mean([sign * hessian_product(sign) for sign in signs], axis=0)[width:].clip(0.1)
    regression = columns[width:] / diagonal[:, None]
    shared = (columns[:width] + columns[:width].T) / 2
    dense = old.dense.copy()
    dense[width:] -= old.spread[:, None] * regression
    root = covariance_root(shared - columns[width:].T @ regression)
    return Whitening(old.centre, dense @ root, old.spread / np.sqrt(diagonal))


def _mode(density: Density, whitening: Whitening) -> Array:
    size, width = whitening.dense.shape

    def objective(z: Array) -> Evaluation:
        value, gradient = density(whitening.colour(z))
        return Evaluation(value, whitening.whitened_gradient(gradient), lambda: np.eye(size))

    if width == size:
        return maximize(
            objective,
            np.zeros(size),
            tolerance=_MODE_TOLERANCE,
            secant_below=np.inf,
            max_iterations=60,
        ).point
    from scipy.optimize import minimize

    def loss(z: Array) -> tuple[float, Array]:
        evaluation = objective(z)
        return -max(evaluation.value, -1e100), -evaluation.gradient

    return minimize(loss, np.zeros(size), jac=True, method="L-BFGS-B", options={"maxiter": 200}).x


def _at_mode(density: Density, target: Target) -> Whitening:
    size = len(target.start)
    width = size if size <= _DENSE else target.shared
    whitening = Whitening(target.start, np.eye(size, width), np.ones(size - width))
    whitening = _rewhiten(density, whitening, 1e-5)
    for _ in range(4):
        move = _mode(density, whitening)
        before = np.linalg.norm(whitening.dense[:width], axis=1)
        moved = Whitening(whitening.colour(move), whitening.dense, whitening.spread)
        whitening = _rewhiten(density, moved, _STEP)
        widened = np.linalg.norm(whitening.dense[:width], axis=1) > 1.5 * before
        if np.abs(move).max() < 0.25 and not widened.any():
            break
    return whitening


def _is_typical(density: Density, whitening: Whitening) -> bool:
    """Whether most draws from the approximation have about the density that it expects."""
    z = np.random.default_rng(0).standard_normal((40, len(whitening.centre)))
    drops = [density(whitening.centre)[0] - density(x)[0] for x in whitening.colour(z)]
    return bool(np.mean(np.array(drops) < 2 * z.shape[1] + 10) > 0.8)


def laplace_whitening(target: Target, unknown: Mask) -> Whitening:
    """Find the posterior mode from the target's start, and whiten by the curvature there.

    Nothing is known of the geometry of the `unknown` coordinates. If they lead the mode into the
    neck of a funnel, they are held at their start instead, and left to the sampler's own tuning.
    """
    density, start = target.density(), target.start
    if not np.isfinite(density(start)[0]):
        raise EstimationError(
            "The posterior density is zero at the fitted values. Check that each prior, and "
            "anything added to pymc_model, gives weight to values that the data allow."
        )

    def held(point: Array) -> tuple[float, Array]:
        value, gradient = density(np.where(unknown, start, point))
        gap = unknown * (point - start)
        return value - 0.5 * float(gap @ gap), np.where(unknown, -gap, gradient)

    with np.errstate(all="ignore"):
        whitening = _at_mode(density, target)
        if unknown.any() and not _is_typical(density, whitening):
            whitening = _at_mode(held, target)
    return whitening
