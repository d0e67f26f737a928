"""The effects in a PyMC graph, in coordinates that have no funnel.

Each level's effects are standardised by the normal that approximates their posterior, given the
current variances, coefficients and effects of coarser factors (after Tan 2021). They are thus
centred where a level's data are strong and non-centred where they are weak.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.core.graph import Graph, variable_name
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glmm import loo
from bayeslong.random_effects.design import RandomEffectsDesign
from bayeslong.random_effects.groups import flat_labels, is_nested
from bayeslong.random_effects.marginal_likelihood import VALUE_SCORE_SECOND, bind_derivatives
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import ConditionalPrecision, ScaledDesign
from bayeslong.random_effects.standardised import StandardisedEffects
from bayeslong.regression.graph import fixed_tensors, observe

#: A lower triangle by its row and column, of numbers or of tensors.
Triangle = dict[tuple[int, int], Any]
#: Each part's predictor without the effects, at an estimate.
Predictors = Callable[[Estimate], Mapping[str, Array]]


def effects_name(group: str) -> str:
    """The variable of ``idata`` that holds one factor's effects."""
    return variable_name(f"{group}_effects")


def _triangle(sds: list[Any], partials: Any) -> Triangle:
    """The Cholesky factor with these standard deviations and partial correlations."""
    root: Triangle = {}
    for a, rest in enumerate(sds):
        for b in range(a):
            root[a, b], rest = rest * partials[a, b], rest * (1.0 - partials[a, b] ** 2) ** 0.5
        root[a, a] = rest
    return root


class _Variances:
    """The free variables behind the covariance of the effects, which are ``basis @ root @ u``."""

    def __init__(self, model: MixedModel, graph: Graph) -> None:
        self.model, self.components = model, model.components
        self.priors = priors = model.variance_priors(graph.priors)
        self.basis = np.where(
            priors.own[:, None], np.diag(priors.scales / priors.scale), self.components.basis
        )
        self.members = [
            np.flatnonzero(self.components.owner == k).tolist()
            for k in range(len(self.components.blocks))
        ]
        self.root: Triangle = {}
        for members in self.members:
            sds = [self._sd(graph, k) for k in members]
            partials = {
                (a, b): self._partial(graph, members, a, b)
                for a in range(len(members))
                for b in range(a)
            }
            self.root |= {
                (members[a], members[b]): x for (a, b), x in _triangle(sds, partials).items()
            }

    def located(self, estimate: Estimate) -> tuple[Array, Array]:
        """The standard deviations and partial correlations at `estimate`, just off any boundary."""
        root = np.linalg.solve(
            self.basis, self.components.root(self.model.variance_parameters(estimate))
        )
        variances = (root**2).sum(axis=1)
        floor = 1e-12 * variances + (1e-9 * self.priors.scale) ** 2
        root = np.linalg.cholesky(root @ root.T + np.diag(floor))
        rest = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        return np.linalg.norm(root, axis=1), np.divide(
            root, rest, out=np.zeros_like(root), where=rest > 0
        )

    def root_at(self, estimate: Estimate) -> Array:
        """`matrix` at `estimate`."""
        sds, partials = self.located(estimate)
        root = np.zeros_like(partials)
        for key, value in _triangle(list(sds), partials).items():
            root[key] = value
        return root

    def matrix(self, where: slice) -> Tensor:
        """A diagonal block of the root."""
        span = range(self.components.width)[where]
        entries = [self.root.get((a, b), np.float64(0)) for a in span for b in span]
        return (
            entries[0][None, None]
            if len(span) == 1
            else pt.stack(entries).reshape((len(span),) * 2)
        )

    def _sd(self, graph: Graph, k: int) -> Tensor:
        name, unit = f"{self.components.sds[k]}_raw", 1.0
        prior = graph.pm.HalfNormal.dist(self.priors.scale)
        if k in self.priors.chosen:
            prior, unit = self.priors.chosen[k], self.basis[k, k]
        sd = graph.free(name, prior, lambda estimate: unit * self.located(estimate)[0][k])
        return sd if unit == 1 else sd / unit

    def _partial(self, graph: Graph, members: list[int], a: int, b: int) -> Tensor:
        pairs = list(zip(*self.components.pairs, strict=True))
        k = self.components.width + pairs.index((members[b], members[a]))
        name = f"{self.components.names[k]}_raw"

        def locate(estimate: Estimate) -> float:
            return self.located(estimate)[1][members[a], members[b]]

        if k in self.priors.chosen:
            return graph.free(name, self.priors.chosen[k], locate)
        # These shapes make the correlation matrix uniform (Lewandowski, Kurowicka and Joe 2009).
        shape = (len(members) - b) / 2
        return (
            2.0 * graph.free(name, graph.pm.Beta.dist(shape, shape), lambda x: (locate(x) + 1) / 2)
            - 1.0
        )

    def report(self, graph: Graph) -> None:
        components = self.components
        root = pt.dot(self.basis, self.matrix(slice(None)))
        sd, (a, b) = pt.sqrt(pt.sqr(root).sum(axis=1)), components.pairs
        reported = {"sd": (sd, components.sds)}
        if len(a):
            reported["corr"] = (
                (root[a] * root[b]).sum(axis=1) / (sd[a] * sd[b]),
                components.correlations,
            )
        for kind, (value, names) in reported.items():
            dim = graph.dimension(f"{kind}_term", [name.partition("~")[2] for name in names])
            graph.report(f"group_{kind}", value, [dim], names)


class GraphEffects:
    """Adds a grouped model's variances and effects to `graph`.

    Parameters
    ----------
    fixed
        Each part's predictor without the effects, as a function of an estimate.
    """

    def __init__(self, model: MixedModel, graph: Graph, fixed: Predictors) -> None:
        self.model, self.graph, self.fixed = model, graph, fixed
        self.variances, rows = _Variances(model, graph), model.rows
        self.random_design = model.groups.random_design(
            rows.levels, rows.columns, self.variances.basis
        )
        self.names, self.at_pilot = list(rows.levels), fixed(graph.pilot)
        factors = self.random_design.factors
        self.order = sorted(range(len(factors)), key=lambda k: factors[k].levels)
        self.layers = self._layers()
        if model.unidentified is not None:
            reason = model.unidentified.reason
            graph.notes.append(
                f"The posterior of the variances rests on the priors, because {reason}."
            )

    def _working(self, estimate: Estimate, k: int) -> tuple[Array, Array]:
        """One factor's effects in the graph's basis, and what they add to each row."""
        where, factor = self.random_design.slices[k], self.random_design.factors[k]
        effects = (
            estimate.private["effects"][k] @ np.linalg.inv(self.variances.basis[where, where]).T
        )
        return effects, np.einsum("ij,ij->i", factor.columns, effects[factor.codes])

    def _layers(self) -> dict[int, StandardisedEffects]:
        model, pilot, rows, random_design = (
            self.model,
            self.graph.pilot,
            self.model.rows,
            self.random_design,
        )
        others = {"y": model.y, "trials": rows.trials, **self.at_pilot}
        eta = others.pop("mean")
        terms = bind_derivatives(model.likelihood, VALUE_SCORE_SECOND, others, rows.weights)
        _, row_scores, second_derivative = terms(eta + rows.sum_effects(pilot.private["effects"]))
        second_derivative, layers = np.minimum(second_derivative, 0.0), {}
        scaled_columns = random_design.columns @ self.variances.root_at(pilot)
        for place, k in enumerate(self.order):
            factor, (effects, added) = random_design.factors[k], self._working(pilot, k)
            codes, columns = factor.codes, factor.columns.T
            weighted = -second_derivative * columns
            # The effects of factors nested in this one take up part of what its own would explain.
            later = self.order[place + 1 :]
            if inner := [j for j in later if is_nested(random_design.factors[j].codes, codes)]:
                finer = RandomEffectsDesign([random_design.factors[j] for j in inner], len(codes))
                design = ScaledDesign(
                    finer, np.hstack([scaled_columns[:, random_design.slices[j]] for j in inner])
                )
                solve = ConditionalPrecision(design, second_derivative).solve
                weighted = np.array(
                    [
                        x + second_derivative * design.matvec(solve(design.rmatvec(x)))
                        for x in weighted
                    ]
                )
            precision = np.array([[np.bincount(codes, a * b) for b in columns] for a in weighted]).T
            totals = np.array(
                [np.bincount(codes, x) for x in columns * row_scores + weighted * eta]
            )
            score = totals.T + np.einsum("lab,lb->la", precision, effects)
            layers[k], eta = StandardisedEffects(factor, score, precision, weighted.T), eta + added
        return layers

    def _relative_precision(self, predictors: Mapping[str, Any]) -> Any:
        """A continuous family's information about the mean, over that at the pilot."""
        if self.model.discrete:
            return np.ones(1)
        shares = np.full((1, self.model.nobs), 1 / self.model.nobs)
        return np.e ** (shares @ self.at_pilot["dispersion"] - shares @ predictors["dispersion"])

    def _standardised(self, k: int, estimate: Estimate) -> Array:
        predictors, where = self.fixed(estimate), self.random_design.slices[k]
        earlier = (self._working(estimate, j)[1] for j in self.order[: self.order.index(k)])
        root = self.variances.root_at(estimate)[where, where]
        u = np.linalg.solve(root, self._working(estimate, k)[0].T).T
        eta = sum(earlier, predictors["mean"])
        return self.layers[k].standardised(u, root, eta, self._relative_precision(predictors))

    def _free(self, k: int, *given: Tensor) -> Tensor:
        layer, name = self.layers[k], variable_name(f"{self.names[k]}_effects_raw")

        def logp(z: Tensor, *values: Tensor) -> Tensor:
            return layer.tensors(z, *values[:3])[1].sum()

        def random(*values: Array, rng: np.random.Generator, size: Any = None) -> Array:
            return layer.standardised(rng.standard_normal(layer.score.shape), *values[:3])

        prior = self.graph.pm.CustomDist.dist(
            *given,
            np.zeros(layer.score.shape),
            logp=logp,
            random=random,
            support_point=lambda variable, size, *values: values[3],
            signature="(q,q),(n),(s),(m,q)->(m,q)",
            class_name="StandardisedEffects",
        )
        self.graph.local.append(name)
        return self.graph.free(name, prior, partial(self._standardised, k))

    def _report(self, k: int, effects: Tensor) -> None:
        graph, model, group, where = (
            self.graph,
            self.model,
            self.names[k],
            self.random_design.slices[k],
        )
        taken = group in ("chain", "draw", "row", model.response_label, *graph.model.named_vars)
        labels = flat_labels(model.rows.levels[group][1])
        dims = [
            graph.dimension(f"{group}_level" if taken else group, labels),
            graph.dimension(f"{group}_effect_term", model.groups.effects[group]),
        ]
        graph.report(
            effects_name(group), pt.dot(effects, self.variances.basis[where, where].T), dims
        )
        graph.private.append(effects_name(group))

    def added(self, predictors: Mapping[str, Tensor]) -> Tensor:
        """The mean's predictor with the effects, which are reported with their variances."""
        eta, relative_precision = predictors["mean"], self._relative_precision(predictors)
        if self.layers:
            self.variances.report(self.graph)
        for k, layer in self.layers.items():
            given = (
                self.variances.matrix(self.random_design.slices[k]),
                eta,
                pt.as_tensor(relative_precision),
            )
            eta, _, effects = layer.tensors(self._free(k, *given), *given)
            self._report(k, effects)
        return eta


def build(model: MixedModel, graph: Graph) -> None:
    """Add a GLMM's priors and likelihood."""
    predictors = fixed_tensors(model, graph)
    effects = GraphEffects(model, graph, partial(model.fixed_predictors, rows=model.rows))
    densities = observe(model, graph, predictors | {"mean": effects.added(predictors)})
    sources = {group: effects_name(group) for group in model.groups.columns}
    loo.add_units(model, graph, sources, densities)


def at_draw(model: MixedModel, estimate: Estimate, draw: Mapping[str, Array]) -> Estimate:
    """`estimate` with the effects of one draw, which simulation then holds."""
    names = [effects_name(group) for group in model.groups.columns]
    return replace(
        estimate, private={"effects": [draw[x] for x in names if x in draw], "held": True}
    )


def discrepancies(model: MixedModel) -> dict[str, Callable[[Array], float]]:
    """The spread between and within the levels of each factor."""
    statistics: dict[str, Callable[[Array], float]] = {}
    for group, (codes, labels) in model.rows.levels.items():
        if len(labels) < len(codes):
            statistics[f"spread between {group} means"] = partial(_between, codes)
            statistics[f"spread within {group}"] = partial(_within, codes)
    return statistics


def _between(codes: Indices, y: Array) -> float:
    return float(np.std(np.bincount(codes, y) / np.bincount(codes)))


def _within(codes: Indices, y: Array) -> float:
    return float(np.std(y - (np.bincount(codes, y) / np.bincount(codes))[codes]))
