"""Draws from a whitened target: by NUTS, or by importance sampling from its Laplace fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayeslong._options import choose
from bayeslong._typing import Array, Mask
from bayeslong.engine import compat
from bayeslong.engine.resample import root_seed, run_replicates
from bayeslong.engine.target import Target, Whitening
from bayeslong.errors import OptionError


class _WhitenedDensity(Op):
    """The linked target as one node, so that PyMC has nothing of its own to compile."""

    def __init__(self, target: Target, whitening: Whitening) -> None:
        self.target, self.whitening = target, whitening
        # Each trajectory begins at a point of the last one, whose density is then known.
        self.density = lru_cache(64)(self._density)

    def _density(self, z: bytes) -> tuple[Array, Array]:
        value, gradient = self.target(self.whitening.colour(np.frombuffer(z)))
        return np.asarray(value), self.whitening.whitened_gradient(gradient)

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, result in zip(output_storage, self.density(inputs[0].tobytes()), strict=True):
            cell[0] = result.copy()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


def _start(target: Target, whitening: Whitening, rng: np.random.Generator) -> Array:
    """A draw from the Laplace approximation, pulled in if the density is far lower there."""
    size = len(whitening.centre)
    floor = target(whitening.centre)[0] - 2.0 * size - 10.0
    start = rng.standard_normal(size)
    while target(whitening.colour(start))[0] < floor:
        start /= 2
    return start


def _pymc_chain(
    target: Target, whitening: Whitening, options: dict[str, Any], rng: np.random.Generator
) -> tuple[Array, Any]:
    pm, size, options = compat.pymc(), len(whitening.centre), dict(options)
    settings = {
        name: options.pop(name) for name in ("target_accept", "max_treedepth") if name in options
    }
    start, callback, steps = {"z": _start(target, whitening, rng)}, options.pop("callback", None), 0

    def count(**state: Any) -> None:
        nonlocal steps
        steps += 1
        if callback is not None:
            callback(**state)

    with compat.without_compiling(), pm.Model(model=None):
        z = pm.Flat("z", shape=size)
        pm.Potential("density", _WhitenedDensity(target, whitening)(z)[0])
        # The unit mass matrix starts with the weight of 50 draws, since it is nearly right.
        potential = pm.step_methods.hmc.quadpotential.QuadPotentialDiagAdapt(
            size, np.zeros(size), np.ones(size), 50
        )
        step = pm.NUTS(potential=potential, step_scale=1.0, initial_point=start, **settings)
        options |= {"compute_convergence_checks": False, "random_seed": int(rng.integers(2**31))}
        try:
            idata = pm.sample(
                step=step, chains=1, cores=1, initvals=start, callback=count, **options
            )
        except ValueError as error:
            if "Not enough samples" not in str(error):
                raise
    if steps < options["tune"] + options["draws"]:  # PyMC swallows Ctrl-C and keeps a part
        raise KeyboardInterrupt
    groups = compat.datasets(idata)
    return groups["posterior"]["z"].to_numpy()[0], groups["sample_stats"]


def _nutpie_chain(
    target: Target, whitening: Whitening, options: dict[str, Any], rng: np.random.Generator
) -> tuple[Array, Any]:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    start, options = _start(target, whitening, rng), dict(options)

    def density(z: Array) -> tuple[float, Array]:
        value, gradient = target(whitening.colour(z))
        return value, whitening.whitened_gradient(gradient)

    compiled = from_pyfunc(
        len(start),
        lambda: density,
        lambda *_: lambda z: {"z": z.copy()},
        [np.dtype(float)],
        [start.shape],
        ["z"],
        make_initial_point_fn=lambda _: start,
    )
    options |= {"progress_bar": options.pop("progressbar"), "seed": int(rng.integers(2**31))}
    if "max_treedepth" in options:
        options["maxdepth"] = options.pop("max_treedepth")
    groups = compat.datasets(nutpie.sample(compiled, chains=1, cores=1, **options))
    if groups["posterior"].sizes["draw"] < options["draws"]:
        raise KeyboardInterrupt
    return groups["posterior"]["z"].to_numpy()[0], groups["sample_stats"]


def nuts(
    target: Target,
    whitening: Whitening,
    rng: np.random.Generator,
    *,
    chains: int,
    cores: int,
    progressbar: bool,
    nuts_sampler: str = "pymc",
    **options: Any,
) -> tuple[Array, Any]:
    """Draws shaped (chain, draw, coordinate), and the sampler's statistics as a dataset.

    Each chain is one replicate of the resampling routine. Its workers never import the user's
    script, so that needs no main guard, and the draws do not depend on `cores`.
    """
    import xarray

    samplers = {"pymc": _pymc_chain, "nutpie": _nutpie_chain}
    if choose("nuts_sampler", nuts_sampler, samplers) == "nutpie" and not find_spec("nutpie"):
        raise OptionError("nuts_sampler='nutpie' needs nutpie: pip install 'bayeslong[nutpie]'.")
    for name in options.keys() & {"step", "init", "initvals", "model", "var_names", "trace"}:
        raise OptionError(
            f"sample() chooses {name} itself. To set it, sample model.pymc_model with pm.sample."
        )
    cores = min(cores, chains)
    options["progressbar"] = progressbar if cores == 1 else False
    batches = run_replicates(
        partial(samplers[nuts_sampler], target, whitening, options),
        range(chains),
        root_seed(rng),
        n_jobs=cores,
        progressbar=bool(progressbar) and cores > 1,
        label="Chains",
        failures=(),
    )
    draws, records = zip(*(chain.value for batch in batches for chain in batch), strict=True)
    together = xarray.concat(records, "chain").assign_coords(chain=np.arange(chains))
    return whitening.colour(np.array(draws)), together


@dataclass(frozen=True)
class Reweighted:
    """Draws of equal weight, the Pareto k of their weights and the effective sample size."""

    draws: Array
    pareto_k: float
    ess: float


def _weighed(target: Target, points: Array, log_proposal: Array) -> tuple[Mask, Array, float]:
    """The points of positive density, their smoothed weights, and the Pareto k of those."""
    ratios = np.array([target(point)[0] for point in points]) - log_proposal
    possible = np.isfinite(ratios)
    weights, k = compat.smoothed_weights(ratios[possible])
    return possible, weights, np.inf if np.isnan(k) else k


def _matched(z: Array, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws from a t distribution with the weighted moments of `z`, and their log-densities."""
    size, ess = z.shape[1], 1.0 / (weights @ weights)
    trust = ess / (ess + 2 * size)
    mean = trust * (weights @ z)
    covariance = trust * (weights * (z - mean).T) @ (z - mean) + (1 - trust) * np.eye(size)
    proposal = scipy.stats.multivariate_t(mean, covariance, df=8)
    fresh = proposal.rvs(len(z), random_state=rng).reshape(z.shape)
    return fresh, proposal.logpdf(fresh)


def importance_draws(
    target: Target, whitening: Whitening, draws: int, rng: np.random.Generator
) -> Reweighted:
    """Resample the Laplace approximation by Pareto-smoothed weights (Vehtari et al. 2024).

    With k above 0.5, and few enough dimensions, it tries once more from a heavier-tailed proposal
    with the weighted moments. With k still above 0.7 the weights rest on a few draws, so the plain
    approximation is returned.
    """
    z = rng.standard_normal((max(2 * draws, 1000), len(whitening.centre)))
    possible, weights, k = _weighed(target, whitening.colour(z), -0.5 * (z**2).sum(axis=1))
    plain = kept = z[possible]
    if k > 0.5 and z.shape[1] <= 60:
        z, logs = _matched(plain, weights, rng)
        again = _weighed(target, whitening.colour(z), logs)
        if again[2] < k:
            kept, weights, k = z[again[0]], again[1], again[2]
    ess = float(1.0 / (weights @ weights))
    if k > 0.7:
        return Reweighted(whitening.colour(plain[np.arange(draws) % len(plain)]), k, ess)
    chosen = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(draws)) / draws)
    chosen = rng.permutation(chosen.clip(max=len(kept) - 1))
    return Reweighted(whitening.colour(kept[chosen]), k, 1.0 / (1.0 / ess + 0.5 / draws))
