"""A PyMC model's log-density as a function of one flat vector, and its Laplace approximation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.fg import FunctionGraph

from bayeslong._typing import Array, Tensor
from bayeslong.engine.compat import pymc, without_compiling
from bayeslong.engine.linalg import inverse_root, made_positive
from bayeslong.engine.linker import Linked
from bayeslong.engine.newton import Evaluation, differenced_curvature, maximize
from bayeslong.engine.shaped import link_shaped
from bayeslong.errors import EstimationError

#: Up to this many coordinates, the whole covariance matrix whitens the sampler.
_DENSE = 700
#: The search for the posterior mode ends at this Newton decrement.
_MODE_TOLERANCE = 1e-6


def simplified(outputs: Sequence[Tensor]) -> list[Tensor]:
    """`outputs` with PyMC's checks of parameters turned into log-densities of minus infinity."""
    pymc()
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.graph.rewriting.basic import MergeOptimizer, in2out

    # The nodes are copied and the inputs kept, so the caller's graph is left as it was.
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    with without_compiling():
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        MergeOptimizer().rewrite(graph)  # so that a shared node is differentiated once
    return list(graph.outputs)


class Target:
    """The posterior of a PyMC model on the unconstrained scale.

    Variables named in `local` (random effects, one set for each group) come last in the vector.
    """

    def __init__(self, model: Any, point: Mapping[str, Any], local: Sequence[str] = ()) -> None:
        self.model = model
        self.variables = sorted(model.value_vars, key=lambda variable: variable.name in local)
        values = [np.asarray(point[variable.name], float) for variable in self.variables]
        ends = np.cumsum([value.size for value in values])
        self.pieces = [
            (slice(end - value.size, end), value.shape)
            for end, value in zip(ends, values, strict=True)
        ]
        self.start = np.concatenate([value.ravel() for value in values])
        self.shared = len(self.start) - sum(np.size(point[name]) for name in local)
        (density,) = simplified([model.logp(jacobian=True)])
        self.outputs = [density, *pytensor.grad(density, self.variables)]

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("model", "_linked")}

    @cached_property
    def _linked(self) -> Linked:
        return link_shaped(self.variables, self.outputs, self.split(self.start))

    def split(self, flat: Array) -> list[Array]:
        return [flat[where].reshape(shape) for where, shape in self.pieces]

    def __call__(self, flat: Array) -> tuple[float, Array]:
        """The log-density and its gradient."""
        value, *gradients = self._linked(*self.split(flat))
        gradient = np.concatenate(gradients, axis=None)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient
        return -np.inf, np.zeros(len(flat))

    def evaluate(self, tensors: Sequence[Tensor], draws: Array) -> list[Array]:
        """The values of the model's `tensors` at each row of `draws`."""
        outputs = self.model.replace_rvs_by_values([pt.as_tensor(x) for x in tensors])
        function = link_shaped(self.variables, simplified(outputs), self.split(draws[0]))
        results: list[Array] = []
        for k, draw in enumerate(draws):
            values = function(*self.split(draw))
            results = results or [np.empty((len(draws), *np.shape(x))) for x in values]
            for result, value in zip(results, values, strict=True):
                result[k] = value
        return results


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


def _root(curvature: Array) -> Array:
    root = inverse_root(curvature)
    if root is None:
        root = inverse_root(made_positive(np.nan_to_num(curvature), 1e-4))
    return np.eye(len(curvature)) if root is None else root


def _rewhiten(target: Target, old: Whitening, step: float = 1e-3) -> Whitening:
    """Measure the curvature at the centre of `old`, in its coordinates, and absorb it."""
    size, width = old.dense.shape

    def gradient(z: Array) -> Array:
        return old.whitened_gradient(target(old.colour(z))[1])

    if width == size:
        curvature = differenced_curvature(gradient, np.zeros(size), step)
        return Whitening(old.centre, old.dense @ _root(curvature), old.spread)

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
    root = _root(shared - columns[width:].T @ regression)
    return Whitening(old.centre, dense @ root, old.spread / np.sqrt(diagonal))


def _mode(target: Target, whitening: Whitening) -> Array:
    size, width = whitening.dense.shape

    def objective(z: Array) -> Evaluation:
        value, gradient = target(whitening.colour(z))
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


def laplace_whitening(target: Target) -> Whitening:
    """Find the posterior mode from the target's start, and whiten by the curvature there."""
    if not np.isfinite(target(target.start)[0]):
        raise EstimationError(
            "The posterior density is zero at the fitted values. Check that each prior gives "
            "weight to values that the data allow."
        )
    size = len(target.start)
    width = size if size <= _DENSE else target.shared
    whitening = _rewhiten(
        target, Whitening(target.start, np.eye(size, width), np.ones(size - width)), 1e-5
    )
    for _ in range(4):
        move = _mode(target, whitening)
        whitening = _rewhiten(
            target, Whitening(whitening.colour(move), whitening.dense, whitening.spread)
        )
        if np.abs(move).max() < 0.25:
            break
    return whitening
