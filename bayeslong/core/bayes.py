"""From a model's graph to its prior and posterior draws, labelled for ArviZ."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._messages import warn
from bayeslong._options import choose, enforce_limit
from bayeslong._typing import Array, Seed
from bayeslong.core.graph import Graph, variable_name
from bayeslong.engine import compat, sampling
from bayeslong.engine.target import Target, Whitening, laplace_whitening
from bayeslong.errors import ConvergenceWarning
from bayeslong.inference.estimate import Estimate
from bayeslong.results.interface import Modelled
from bayeslong.results.posterior import Posterior, Prior, estimates

#: Simulated responses are thinned to stay within this many numbers.
_PREDICTIVE_CELLS = 20_000_000


def _dataset(
    arrays: Mapping[str, tuple[tuple[str, ...], Array]], coords: Mapping[str, Any], step: int = 1
) -> Any:
    """A dataset of arrays that begin with (chain, draw), and have these further dimensions."""
    import xarray

    chains, draws = next(iter(arrays.values()))[1].shape[:2]
    labels = {dim: np.asarray(coords[dim]) for dims, _ in arrays.values() for dim in dims}
    labels |= {"chain": np.arange(chains), "draw": np.arange(draws) * step}
    variables = {name: (("chain", "draw", *dims), x) for name, (dims, x) in arrays.items()}
    return xarray.Dataset(variables, labels, attrs={"inference_library": "bayeslong"})


class Sampler:
    """Draws from one graph. Its posterior mode is found once, for NUTS and Laplace draws alike."""

    def __init__(self, model: Modelled, graph: Graph) -> None:
        self.model, self.graph = model, graph
        self._geometry: tuple[Target, Whitening] | None = None

    @cached_property
    def _start(self) -> dict[str, Array]:
        return self.graph.point(self.graph.pilot)

    def _whitened(self) -> tuple[Target, Whitening]:
        if self._geometry is None:
            graph = self.graph
            target = Target(graph.model, self._start, graph.local)
            self._geometry = target, laplace_whitening(target)
        return self._geometry

    def _unit(self, loo_by: str | bool | None, draws: int) -> str | None:
        """What LOO leaves out, once the draws are known to fit in memory."""
        units, size = self.graph.units, sum(x.size for x in self._start.values())
        enforce_limit("DRAW_CELLS", draws * size, "Draws times parameters", "Take fewer draws.")
        if loo_by is False or not units:
            return None
        unit = next(iter(units)) if loo_by is None else choose("loo_by", loo_by, units)
        remedy = "Take fewer draws, or pass loo_by=False to keep no log-likelihoods."
        enforce_limit("DRAW_CELLS", draws * len(units[unit][0]), f"Draws times {unit}s", remedy)
        return unit

    def _groups(
        self, kind: str, variables: dict[str, Array], rng: np.random.Generator
    ) -> tuple[dict[str, Any], Estimate]:
        """The draws as datasets, with responses simulated from them and the observed ones."""
        import xarray

        graph, model = self.graph, self.model
        coords, y = graph.model.coords, model.modelled_responses()
        shape = next(iter(variables.values())).shape[:2]
        params = np.concatenate([variables[x].reshape(*shape, -1) for x in graph.sources], axis=2)
        size = len(graph.names)
        template = replace(
            graph.pilot, names=graph.names, values=params[0, 0], root=np.zeros((size, 0))
        )
        named = {name: (graph.reported[name][1], x) for name, x in variables.items()}
        name, rows = graph.response or variable_name(y.name), {"row": np.asarray(y.index)}
        groups = {
            kind: _dataset(named, coords),
            "observed_data": xarray.Dataset({name: ("row", y.to_numpy())}, rows),
        }
        if graph.response:
            step = -(-shape[0] * shape[1] * len(y) // _PREDICTIVE_CELLS)
            with np.errstate(all="ignore"):
                drawn = estimates(model, template, variables, params, step)
                values = np.array([model.replicate(estimate, rng) for estimate in drawn])
            simulated = {name: (("row",), values.reshape(shape[0], -1, len(y)))}
            groups[f"{kind}_predictive"] = _dataset(simulated, rows, step)
        return groups, template

    def _posterior(
        self,
        points: Array,
        unit: str | None,
        rng: np.random.Generator,
        info: dict[str, Any],
        stats: Any = None,
    ) -> Posterior:
        graph, shape = self.graph, points.shape[:2]
        source: Any = None if unit is None else graph.units[unit][1]
        tensors = [tensor for tensor, _ in graph.reported.values()]
        tensors += [source] if hasattr(source, "owner") else []
        values = self._whitened()[0].evaluate(tensors, points.reshape(-1, points.shape[2]))
        flat = dict(zip(graph.reported, values, strict=False))
        variables = {name: x.reshape(*shape, *x.shape[1:]) for name, x in flat.items()}
        groups, template = self._groups("posterior", variables, rng)
        if unit is not None:
            logs = values[-1] if hasattr(source, "owner") else source(flat)
            dim = variable_name(unit)
            dim += "_unit" if dim in (graph.response, "chain", "draw") else ""
            pointwise = {graph.response: ((dim,), logs.reshape(*shape, -1))}
            groups["log_likelihood"] = _dataset(pointwise, {dim: graph.units[unit][0]})
        if stats is not None:
            groups["sample_stats"] = stats
        why = graph.no_likelihood or "It was sampled with loo_by=False."
        info |= {"no_likelihood": why, "notes": graph.notes, "private": graph.private}
        posterior = Posterior(self.model, compat.container(groups), template, graph.sources, info)
        if problems := posterior.problems:
            warn(" ".join(problems), ConvergenceWarning)
        return posterior

    def nuts(
        self, draws: int, chains: int, random_seed: Seed, loo_by: str | bool | None, **options: Any
    ) -> Posterior:
        unit, rng = self._unit(loo_by, draws * chains), np.random.default_rng(random_seed)
        points, stats = sampling.nuts(*self._whitened(), rng, draws=draws, chains=chains, **options)
        info = {"method": "nuts", "divergences": int(stats["diverging"].sum())}
        return self._posterior(points, unit, rng, info, stats)

    def laplace(self, draws: int, random_seed: Seed, loo_by: str | bool | None = None) -> Posterior:
        unit, rng = self._unit(loo_by, draws), np.random.default_rng(random_seed)
        weighted = sampling.importance_draws(*self._whitened(), draws, rng)
        info = {"method": "laplace", "pareto_k": weighted.pareto_k, "ess": weighted.ess}
        return self._posterior(weighted.draws[None], unit, rng, info)

    def prior(self, draws: int, random_seed: Seed) -> Prior:
        self._unit(False, draws)
        graph, rng = self.graph, np.random.default_rng(random_seed)
        tensors = [tensor for tensor, _ in graph.reported.values()]
        with compat.without_compiling(), np.errstate(all="ignore"):
            values = graph.pm.draw(
                tensors, draws=max(draws, 2), random_seed=int(rng.integers(2**31))
            )
        variables = {name: x[None, :draws] for name, x in zip(graph.reported, values, strict=True)}
        groups, template = self._groups("prior", variables, rng)
        return Prior(self.model, compat.container(groups), template, graph.sources, {})
