"""From a model's graph to its prior and posterior draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeslong._messages import listing, show, warn
from bayeslong._options import choose, enforce_limit, flag, whole_number
from bayeslong._typing import Array, Seed
from bayeslong.core import idata
from bayeslong.core.flat import FlatModel
from bayeslong.core.graph import Graph, variable_name
from bayeslong.engine import compat, importance, nuts
from bayeslong.engine.nuts_settings import Settings
from bayeslong.engine.target import Whitening, laplace_whitening
from bayeslong.errors import ConvergenceWarning, OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.results import diagnosis
from bayeslong.results.interface import Modelled
from bayeslong.results.posterior import Posterior, Prior

_RESPONSE_GROUPS = {"observed_data", "posterior_predictive", "prior_predictive"}


@dataclass(frozen=True)
class Request:
    """What a posterior is to hold beside its draws, and whether it warns of their faults."""

    loo_by: str | bool | None
    log_prior: bool
    prior_draws: int
    warns: bool

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Request":
        """The request in the keywords of ``sample()`` or ``laplace()``, which then lack it."""
        given = options.pop("idata_kwargs", None) or {}
        if not isinstance(given, Mapping) or given.keys() - {"log_prior", "log_likelihood"}:
            raise OptionError(
                f"idata_kwargs={show(given)} may hold only 'log_prior' and 'log_likelihood'. For "
                "the rest, sample model.pymc_model with pm.sample."
            )
        if not options.pop("return_inferencedata", True):
            raise OptionError("return_inferencedata must be True: the draws are posterior.idata.")
        loo_by = options.pop("loo_by", None)
        return cls(
            loo_by if given.get("log_likelihood", True) else False,
            flag("log_prior", options.pop("log_prior", False) or given.get("log_prior", False)),
            whole_number("prior_draws", options.pop("prior_draws", 0), 0),
            options.pop("compute_convergence_checks", True),
        )


class Sampler:
    """Draws from one graph. Until the user adds to that, its posterior mode is found only once."""

    def __init__(self, model: Modelled, graph: Graph) -> None:
        self.model, self.graph = model, graph
        self._geometry: tuple[FlatModel, Whitening] | None = None

    def _require_fitted_data(self) -> None:
        graph = self.graph
        changed = [
            name
            for name, values in graph.fitted_data.items()
            if not np.array_equal(graph.model[name].get_value(borrow=True), values)
        ]
        if changed:
            raise OptionError(
                f"pm.set_data has changed {listing(changed)} in pymc_model, which therefore no "
                "longer holds this model's data. Set them back, or build a new model."
            )

    def _whitened(self) -> tuple[FlatModel, Whitening]:
        if self._geometry is None or self.graph.added:
            flat = FlatModel(self.graph)
            self._geometry = flat, laplace_whitening(flat.target, flat.unknown)
        return self._geometry

    def _unit(self, loo_by: str | bool | None, draws: int) -> str | None:
        """What LOO leaves out, once the draws are known to fit in memory."""
        self._require_fitted_data()
        graph, units = self.graph, self.graph.units
        size = sum(np.size(locate(graph.pilot)) for locate in graph.locators.values())
        enforce_limit("DRAW_CELLS", draws * size, "Draws times parameters", "Take fewer draws.")
        if loo_by is False or not units:
            return None
        unit = next(iter(units)) if loo_by is None else choose("loo_by", loo_by, units)
        remedy = "Take fewer draws, or pass loo_by=False to keep no log-likelihoods."
        enforce_limit("DRAW_CELLS", draws * len(units[unit].labels), f"Draws times {unit}s", remedy)
        return unit

    def _result(self, groups: dict[str, Any], kind: str) -> tuple[Any, Estimate, list[str]]:
        """The ``idata``, template and sources of a result whose draws are ``groups[kind]``."""
        graph, groups = self.graph, groups | idata.data(self.graph)
        y = self.model.modelled_responses()
        name = variable_name(y.name) if graph.response is None else graph.response.variable.name
        if graph.response is None:  # the likelihood is a potential
            observed = idata.dataset(graph, {name: y.to_numpy()}, ("row",))
            groups["observed_data"] = observed.merge(groups.get("observed_data", {}))
        for group in groups.keys() & _RESPONSE_GROUPS if self.model.discrete else ():
            groups[group] = idata.with_integers(groups[group], name)
        first = np.concatenate([groups[kind][x].to_numpy()[0, 0] for x in graph.sources], None)
        root = np.zeros((len(graph.names), 0))
        template = replace(graph.pilot, names=graph.names, values=first, root=root)
        return compat.container(groups), template, graph.sources

    def _posterior(
        self,
        flat: FlatModel,
        points: Array,
        request: Request,
        rng: np.random.Generator,
        info: dict[str, Any],
        groups: dict[str, Any],
    ) -> Posterior:
        graph, (chains, draws, size) = self.graph, points.shape
        values = idata.values_at(flat, idata.reported(graph), points.reshape(-1, size))
        groups = {"posterior": idata.drawn(graph, values, chains), **groups}
        marks = {"inference_method": info["method"]} | {
            x: info[x] for x in info.keys() & {"pareto_k", "ess"}
        }
        groups["posterior"].attrs.update(marks)
        if graph.response is not None:
            groups["posterior_predictive"] = idata.predictive(flat, points, rng)
        if (unit := self._unit(request.loo_by, chains * draws)) is not None:
            groups["log_likelihood"] = idata.log_likelihood(flat, points, values, unit)
        if unit not in (None, "row"):
            groups["posterior_predictive"] = idata.with_units(
                groups["posterior_predictive"], graph, unit
            )
        if request.log_prior:
            logs = flat.tape(list(flat.log_priors.values())).at_each(points.reshape(-1, size))
            named = dict(zip(flat.log_priors, logs, strict=True))
            groups["log_prior"] = idata.drawn(graph, named, chains)
        if request.prior_draws:
            groups |= idata.prior(graph, request.prior_draws, rng)
        added = [name for name, x in values.items() if name in graph.added and x.ndim > 1]
        why = graph.no_likelihood or "It was sampled with loo_by=False."
        info |= {"no_likelihood": why, "notes": graph.notes, "private": graph.local + added}
        if info["method"] == "nuts":
            others = [x.name for x in graph.model.free_RVs if x not in graph.locators]
            info["others"] = diagnosis.worst({x: groups["posterior"][x].to_numpy() for x in others})
        posterior = Posterior(self.model, *self._result(groups, "posterior"), info)
        if request.warns and (problems := posterior.problems):
            warn(" ".join(problems), ConvergenceWarning)
        return posterior

    def nuts(
        self, settings: Settings, request: Request, random_seed: Seed, **run: Any
    ) -> Posterior:
        """`run` holds the number of chains and of cores, and whether to show progress."""
        self._unit(
            request.loo_by, (settings.draws + settings.tune * settings.keep_warmup) * run["chains"]
        )
        (flat, whitening), rng = self._whitened(), np.random.default_rng(random_seed)
        groups = nuts.nuts(flat.target.whitened(whitening), settings, rng, **run)
        points = whitening.colour(groups.pop("posterior")["z"].to_numpy())
        if "warmup_posterior" in groups:
            warmup = whitening.colour(np.concatenate(groups["warmup_posterior"]["z"].to_numpy()))
            values = idata.values_at(flat, idata.reported(self.graph), warmup)
            groups["warmup_posterior"] = idata.drawn(self.graph, values, len(points))
        info = {"method": "nuts", "divergences": int(groups["sample_stats"]["diverging"].sum())}
        return self._posterior(flat, points, request, rng, info, groups)

    def _integrated(
        self, flat: FlatModel, joint: Whitening, draws: int, rng: np.random.Generator
    ) -> importance.Reweighted:
        """Weigh only the shared variables, with the local ones integrated out; then draw those."""
        graph, local = self.graph, joint.centre[flat.shared :]
        shared = [name for name in flat.log_priors if name not in graph.local]
        tape = flat.tape([flat.log_prior(shared), *(graph.model[x] for x in graph.sources)])

        def log_densities(points: Array) -> Array:
            assert graph.marginal is not None
            whole = np.hstack([points, np.tile(local, (len(points), 1))])
            logs, *values = tape.at_each(whole)
            return logs + graph.marginal(np.hstack(values))

        root = np.linalg.qr(joint.dense[: flat.shared].T, mode="r").T
        guess = Whitening(joint.centre[: flat.shared], root, np.empty(0))
        whitening = importance.refitted(log_densities, guess)
        weighted = importance.importance_draws(log_densities, whitening, draws, rng)
        points = importance.with_local_draws(
            flat.target.density(), weighted.draws, joint.centre, rng
        )
        return replace(weighted, draws=points)

    def laplace(self, draws: int, request: Request, random_seed: Seed) -> Posterior:
        self._unit(request.loo_by, draws)
        (flat, whitening), rng = self._whitened(), np.random.default_rng(random_seed)
        if self.graph.marginal is not None and not self.graph.adds_density:
            weighted = self._integrated(flat, whitening, draws, rng)
        else:
            tape = flat.tape([flat.target.log_density])
            weighted = importance.importance_draws(
                lambda points: tape.at_each(points)[0], whitening, draws, rng
            )
        info = {"method": "laplace", "pareto_k": weighted.pareto_k, "ess": weighted.ess}
        return self._posterior(flat, weighted.draws[None], request, rng, info, {})

    def prior(self, draws: int, random_seed: Seed) -> Prior:
        self._unit(False, draws)
        groups = idata.prior(self.graph, draws, np.random.default_rng(random_seed))
        return Prior(self.model, *self._result(groups, "prior"), {})
