"""Draws from a whitened target: by NUTS, or by importance sampling from its Laplace fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayeslong._typing import Array
from bayeslong.engine import compat
from bayeslong.engine.target import Target, Whitening


class _WhitenedDensity(Op):
    """The linked target as one node, so that PyMC has nothing of its own to compile."""

    def __init__(self, target: Target, whitening: Whitening) -> None:
        self.target, self.whitening = target, whitening

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        value, gradient = self.target(self.whitening.colour(inputs[0]))
        output_storage[0][0] = np.asarray(value)
        output_storage[1][0] = self.whitening.pull(gradient)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


def _starts(target: Target, whitening: Whitening, chains: int, rng: np.random.Generator) -> Array:
    """Points spread like the Laplace approximation, pulled in where the density is far lower."""
    size = len(whitening.centre)
    floor = target(whitening.centre)[0] - 2.0 * size - 10.0
    starts = rng.standard_normal((chains, size))
    for start in starts:
        while target(whitening.colour(start))[0] < floor:
            start /= 2
    return starts


def nuts(
    target: Target,
    whitening: Whitening,
    rng: np.random.Generator,
    *,
    chains: int,
    target_accept: float,
    **options: Any,
) -> tuple[Array, Any]:
    """Draws shaped (chain, draw, coordinate), and the sampler's statistics as a dataset."""
    pm = compat.pymc()
    size = len(whitening.centre)
    starts = [{"z": start} for start in _starts(target, whitening, chains, rng)]
    with compat.without_compiling(), pm.Model(model=None):
        z = pm.Flat("z", shape=size)
        pm.Potential("density", _WhitenedDensity(target, whitening)(z)[0])
        # The unit mass matrix starts with the weight of 50 draws, since it is nearly right.
        potential = pm.step_methods.hmc.quadpotential.QuadPotentialDiagAdapt(
            size, np.zeros(size), np.ones(size), 50
        )
        step = pm.NUTS(potential=potential, target_accept=target_accept, step_scale=1.0)
        idata = pm.sample(
            step=step,
            chains=chains,
            initvals=starts,
            random_seed=int(rng.integers(2**31)),
            compute_convergence_checks=False,
            **options,
        )
    groups = compat.datasets(idata)
    return whitening.colour(groups["posterior"]["z"].to_numpy()), groups["sample_stats"]


@dataclass(frozen=True)
class Reweighted:
    """Draws of equal weight, the Pareto k of their weights and the effective sample size."""

    draws: Array
    pareto_k: float
    ess: float


def importance_draws(
    target: Target, whitening: Whitening, draws: int, rng: np.random.Generator
) -> Reweighted:
    """Resample the Laplace approximation by Pareto-smoothed weights (Vehtari et al. 2024).

    With k above 0.7 the weights rest on a few draws, so the plain approximation is returned.
    """
    z = rng.standard_normal((max(2 * draws, 1000), len(whitening.centre)))
    proposals = whitening.colour(z)
    ratios = np.array([target(point)[0] for point in proposals]) + 0.5 * (z**2).sum(axis=1)
    possible = np.flatnonzero(np.isfinite(ratios))
    weights, k = compat.smoothed_weights(ratios[possible])
    ess = float(1.0 / (weights @ weights))
    if not k <= 0.7:
        return Reweighted(proposals[np.resize(possible, draws)], k, ess)
    chosen = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(draws)) / draws)
    chosen = possible[rng.permutation(chosen.clip(max=len(possible) - 1))]
    return Reweighted(proposals[chosen], k, 1.0 / (1.0 / ess + 0.5 / draws))
