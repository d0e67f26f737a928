"""Chains of NUTS on a whitened target, by nutpie or by PyMC."""

import ctypes
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayeslong._messages import plural, show
from bayeslong._typing import Array
from bayeslong.engine import compat, progress
from bayeslong.engine.nuts_settings import Settings, pymc_step_options
from bayeslong.engine.target import Density, Target
from bayeslong.errors import EstimationError, OptionError


class _DensityOp(Op):
    """The density as one node, so that PyMC has nothing of its own to compile."""

    def __init__(self, density: Density) -> None:
        # Each trajectory begins at a point of the last one, whose density is then known.
        self.density = lru_cache(64)(lambda z: density(np.frombuffer(z)))

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, result in zip(output_storage, self.density(inputs[0].tobytes()), strict=True):
            cell[0] = np.array(result)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


def _pymc_chain(
    density: Density, start: Array, settings: Settings, seed: int, step_done: Callable[[], None]
) -> Any:
    pm, size, options = compat.pymc(), len(start), dict(settings.options)
    of_step = {name: options.pop(name) for name in options.keys() & pymc_step_options()}
    callback, steps = options.pop("callback", None), 0
    uncompiled = {"mode": Mode("py", "fast_compile").excluding("constant_folding")}

    def count(**state: Any) -> None:
        nonlocal steps
        step_done()
        if callback is not None:
            callback(**state)
        steps += 1

    with compat.without_sampling_log(), pm.Model(model=None):
        z = pm.Flat("z", shape=size, dtype="float64")
        pm.Potential("density", _DensityOp(density)(z)[0])
        # The unit mass matrix starts with the weight of 50 draws, since it is nearly right.
        potential = pm.step_methods.hmc.quadpotential.QuadPotentialDiagAdapt(
            size, np.zeros(size), np.ones(size), 50, dtype="float64"
        )
        step = pm.NUTS(
            potential=potential,
            initial_point={"z": start},
            target_accept=settings.target_accept,
            max_treedepth=settings.max_treedepth,
            compile_kwargs=uncompiled,
            **{"step_scale": 1.0, "dtype": "float64"} | of_step,
        )
        try:
            idata = pm.sample(
                settings.draws,
                tune=settings.tune,
                step=step,
                chains=1,
                cores=1,
                initvals={"z": start},
                callback=count,
                random_seed=seed,
                progressbar=False,
                discard_tuned_samples=not settings.keep_warmup,
                compute_convergence_checks=False,
                compile_kwargs=uncompiled,
                **{"blas_cores": None} | options,
            )
        except ValueError as error:
            if "Not enough samples" not in str(error):
                raise
    if steps < settings.tune + settings.draws:  # PyMC swallows Ctrl-C and keeps a part
        raise KeyboardInterrupt
    return idata


class _ThreadState:
    """Keeps Python's state of one of nutpie's threads alive, from a chain's first step to its last.

    Python would otherwise make and destroy that state for each gradient, which takes as long as the
    gradient of a small model.
    """

    def __init__(self, steps: int) -> None:
        self.remaining, self.state = steps, 0
        self.thread: int | None = None

    def step(self) -> None:
        self.remaining -= 1
        if self.thread is None:
            self.thread, self.state = threading.get_ident(), ctypes.pythonapi.PyGILState_Ensure()
        elif not self.remaining and self.thread == threading.get_ident():
            ctypes.pythonapi.PyGILState_Release(self.state)


def _nutpie_chain(
    density: Density, start: Array, settings: Settings, seed: int, step_done: Callable[[], None]
) -> Any:
    nutpie, thread_state = compat.nutpie(), _ThreadState(settings.tune + settings.draws)

    def record(z: Array) -> dict[str, Array]:
        thread_state.step()
        step_done()
        return {"z": z.copy()}

    model = nutpie.compiled_pyfunc.from_pyfunc(
        len(start),
        lambda: density,
        lambda *_: record,
        [np.dtype(float)],
        [start.shape],
        ["z"],
        make_initial_point_fn=lambda _: start,
    )
    try:
        running = nutpie.sample(
            model,
            draws=settings.draws,
            tune=settings.tune,
            chains=1,
            cores=1,
            seed=seed,
            target_accept=settings.target_accept,
            maxdepth=settings.max_treedepth,
            save_warmup=settings.keep_warmup,
            progress_bar=False,
            blocking=False,
            **settings.options,
        )
    except (AttributeError, TypeError, ValueError) as error:
        raise OptionError(
            f"Neither PyMC's sampler nor nutpie takes {show(settings.options)}: {error}"
        ) from None
    try:
        return running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise
    except RuntimeError as error:
        raise EstimationError(
            f"nutpie stopped: {str(error).splitlines()[0]}. Check that every variable has a proper "
            "prior, or pass nuts_sampler='pymc'."
        ) from None


def _start(density: Density, size: int, rng: np.random.Generator) -> Array:
    """A draw from the Laplace approximation, pulled in if the density is far lower there."""
    floor = density(np.zeros(size))[0] - 2.0 * size - 10.0
    start = rng.standard_normal(size)
    while density(start)[0] < floor:
        start /= 2
    return start


def _chains(
    target: Target, settings: Settings, seeds: Mapping[int, int], counts: Array | Path
) -> list[dict[str, Any]]:
    """The datasets of some chains, by their `seeds`. Each keeps its own element of `counts`."""
    density, results = target.density(), []
    if isinstance(counts, Path):  # a worker on another machine shows no progress
        counts = np.memmap(counts, int) if counts.exists() else np.zeros(max(seeds) + 1, int)
    for chain, seed in seeds.items():

        def step_done(chain: int = chain, counts: Any = counts) -> None:
            counts[chain] += 1

        start = _start(density, len(target.start), np.random.default_rng(seed))
        run = _nutpie_chain if settings.sampler == "nutpie" else _pymc_chain
        results.append(compat.datasets(run(density, start, settings, seed, step_done)))
    return results


@contextmanager
def _counts(chains: int, in_file: bool) -> Iterator[tuple[Array, Array | Path]]:
    """The steps that each chain has made, and how a chain reaches them."""
    if not in_file:
        counts = np.zeros(chains, int)
        yield counts, counts
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "steps")
        yield np.memmap(path, int, "w+", shape=chains), path


def nuts(
    target: Target,
    settings: Settings,
    rng: np.random.Generator,
    *,
    chains: int,
    cores: int,
    progressbar: bool,
) -> dict[str, Any]:
    """The draws of the variable ``z`` and the sampler's statistics, as ArviZ's groups.

    Workers never import the user's script, so that needs no main guard. Each chain has a seed of
    its own, so the draws do not depend on `cores`.
    """
    import xarray
    from joblib import Parallel, delayed

    seeds, cores = rng.integers(2**31, size=chains).tolist(), min(cores, chains)
    with ExitStack() as stack:
        counts, place = stack.enter_context(_counts(chains, cores > 1))
        if progressbar:
            label, total = f"Sampling {plural(chains, 'chain')}", settings.tune + settings.draws
            stack.enter_context(progress.following(label, chains * total, lambda: counts.sum()))
        shares = [{k: seeds[k] for k in x} for x in np.array_split(range(chains), cores)]
        run = Parallel(cores, max_nbytes=None) if cores > 1 else None
        tasks = [delayed(_chains)(target, settings, share, place) for share in shares]
        batches = run(tasks) if run else [_chains(target, settings, shares[0], place)]
    results = [groups for batch in batches for groups in batch]
    wanted = ["posterior", "sample_stats"]
    wanted += [f"warmup_{name}" for name in wanted if settings.keep_warmup and settings.tune]
    return {
        name: xarray.concat([x[name] for x in results], "chain").assign_coords(chain=range(chains))
        for name in wanted
    }
