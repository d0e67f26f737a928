"""The effects in a PyMC graph, in coordinates that have no funnel.

Each level's effects are standardised by the normal that approximates their posterior, given the
current variances, coefficients and effects of coarser factors (after Tan 2021). They are thus
centred where a level's data are strong and non-centred where they are weak.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.models.glmm import loo
from bayeslong.models.glmm.core import GroupedModel, MixedModel
from bayeslong.models.glmm.groups import flat_labels, is_nested
from bayeslong.models.glmm.integral import NEWTON, bound
from bayeslong.models.glmm.modes import Curvature, Loaded
from bayeslong.models.glmm.structure import Factor, Structure
from bayeslong.models.graph import Graph, variable_name
from bayeslong.results.estimate import Estimate

#: A lower triangle by its row and column, of numbers or of tensors.
Triangle = dict[tuple[int, int], Any]
#: Each part's predictor without the effects, at an estimate.
Predictors = Callable[[Estimate], Mapping[str, Array]]


def effects_name(group: str) -> str:
    """The variable of ``idata`` that holds one factor's effects."""
    return variable_name(f"{group}_effects")


def _triangle(sds: list[Any], partials: Triangle) -> Triangle:
    """The Cholesky factor with these standard deviations and partial correlations."""
    root: Triangle = {}
    for a, rest in enumerate(sds):
        for b in range(a):
            root[a, b], rest = rest * partials[a, b], rest * (1.0 - partials[a, b] ** 2) ** 0.5
        root[a, a] = rest
    return root


class _Variances:
    """The free variables behind the covariance of the effects, which are ``basis @ root @ u``."""

    def __init__(self, model: GroupedModel, graph: Graph) -> None:
        self.model, self.components = model, model._components
        self.priors = priors = model._variance_priors(graph.priors)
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
        root = np.linalg.solve(self.basis, self.components.root(self.model._variances(estimate)))
        variances = (root**2).sum(axis=1)
        floor = 1e-12 * variances + (1e-9 * self.priors.scale) ** 2
        root = np.linalg.cholesky(root @ root.T + np.diag(floor))
        rest = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        return rest[:, 0], np.divide(root, rest, out=np.zeros_like(root), where=rest > 0)

    def root_at(self, estimate: Estimate) -> Triangle:
        sds, partials = self.located(estimate)
        whole = _triangle(list(sds), dict(np.ndenumerate(partials)))  # type: ignore[arg-type]
        return {key: whole[key] for key in self.root}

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
        rows = [
            pt.stack([self.root.get((a, b), 0.0) for b in range(components.width)])
            for a in range(components.width)
        ]
        root = pt.dot(self.basis, pt.stack(rows))
        sd, (a, b) = pt.sqrt(pt.sqr(root).sum(axis=1)), components.pairs
        found = {"sd": (sd, components.sds)}
        if len(a):
            found["corr"] = (
                (root[a] * root[b]).sum(axis=1) / (sd[a] * sd[b]),
                components.correlations,
            )
        for kind, (value, names) in found.items():
            dim = graph.dimension(f"{kind}_term", [name.partition("~")[2] for name in names])
            graph.report(f"group_{kind}", value, [dim], names)


@dataclass(frozen=True)
class _Layer:
    """One factor, whose levels' log-likelihoods are about ``pull b - b' precision b / 2``.

    The pull falls by `weighted` times whatever is already in the predictor.
    """

    factor: Factor
    where: slice
    weighted: Array
    precision: Array
    pull: Array

    def _totals(self, values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return np.bincount(self.factor.codes, values, self.factor.levels)
        return pt.inc_subtensor(
            pt.as_tensor(np.zeros(self.factor.levels))[self.factor.codes], values
        )

    def effects(
        self, root: Triangle, eta: Any, sharpness: Any, choose: Callable[[int, Any, Any], Any]
    ) -> list[Any]:
        """Each column's effects. `choose` gives its u, from the mean and spread of that."""
        span, origin = range(self.factor.width), self.where.start
        lower = {(a - origin, b - origin): x for (a, b), x in root.items() if a - origin in span}
        scaled = lower if sharpness is None else {key: x * sharpness for key, x in lower.items()}

        def left(matrix: Triangle, b: int, values: list[Any]) -> Any:
            first, *rest = (matrix[a, b] * values[a] for a in span if (a, b) in matrix)
            return sum(rest, first)

        pulls = [self.pull[a] - self._totals(self.weighted[a] * eta) for a in span]
        half = [[left(lower, b, list(self.precision[a])) for a in span] for b in span]
        matrix = {(a, b): left(scaled, a, half[b]) for a in span for b in range(a + 1)}
        matrix |= {(a, a): matrix[a, a] + 1.0 for a in span}
        target = [left(scaled, a, pulls) for a in span]
        for j in reversed(span):
            for a in range(j):
                share = matrix[j, a] / matrix[j, j]
                target[a] = target[a] - share * target[j]
                matrix |= {(a, b): matrix[a, b] - share * matrix[j, b] for b in range(a + 1)}
        u: list[Any] = []
        for j in span:
            centre = sum((-matrix[j, a] * u[a] for a in range(j)), target[j])
            u.append(choose(j, centre / matrix[j, j], matrix[j, j] ** -0.5))
        terms = [[x * u[b] for (row, b), x in lower.items() if row == a] for a in span]
        return [sum(rest, first) for first, *rest in terms]

    def added(self, eta: Any, effects: list[Any]) -> Any:
        for column, values in zip(self.factor.columns.T, effects, strict=True):
            rows = values[self.factor.codes]
            eta = eta + (rows if (column == 1).all() else np.ascontiguousarray(column) * rows)
        return eta


class Effects:
    """Adds a grouped model's variances and effects to `graph`.

    Parameters
    ----------
    fixed
        Each part's predictor without the effects, as a function of an estimate.
    """

    def __init__(self, model: GroupedModel, graph: Graph, fixed: Predictors) -> None:
        self.model, self.graph, self.fixed = model, graph, fixed
        self.variances, rows = _Variances(model, graph), model._data
        self.structure = model._groups.structure(rows.levels, rows.columns, self.variances.basis)
        self.names, self.at_pilot = list(rows.levels), fixed(graph.pilot)
        factors = self.structure.factors
        self.order = sorted(range(len(factors)), key=lambda k: factors[k].levels)
        self.layers = self._layers()

    def _working(self, estimate: Estimate, k: int) -> Array:
        """One factor's effects in the graph's basis, shaped (effects, levels)."""
        where = self.structure.slices[k]
        return np.linalg.solve(self.variances.basis[where, where], estimate.private["effects"][k].T)

    def _layers(self) -> dict[int, _Layer]:
        model, pilot, rows, structure = (
            self.model,
            self.graph.pilot,
            self.model._data,
            self.structure,
        )
        others = {"y": model._y, "trials": rows.trials, **self.at_pilot}
        eta = others.pop("mean")
        terms = bound(model._likelihood, NEWTON, others, rows.weights)
        _, slopes, bends = terms(eta + rows.added(pilot.private["effects"]))
        bends, root = np.minimum(bends, 0.0), np.zeros((structure.width,) * 2)
        for key, value in self.variances.root_at(pilot).items():
            root[key] = value
        loads, layers = structure.columns @ root, {}
        for place, k in enumerate(self.order):
            factor, effects = structure.factors[k], self._working(pilot, k)
            codes, columns = factor.codes, factor.columns.T
            weighted = -bends * columns
            # The effects of factors nested in this one take up part of what its own would explain.
            if inner := [
                j for j in self.order[place + 1 :] if is_nested(structure.factors[j].codes, codes)
            ]:
                finer = Structure([structure.factors[j] for j in inner], len(codes))
                design = Loaded(finer, np.hstack([loads[:, structure.slices[j]] for j in inner]))
                solve = Curvature(design, bends).solve
                weighted = np.array(
                    [x + bends * design.times(solve(design.totals(x))) for x in weighted]
                )
            precision = np.array([[np.bincount(codes, a * b) for b in columns] for a in weighted])
            pull = [
                np.bincount(codes, z * slopes + x * eta)
                for z, x in zip(columns, weighted, strict=True)
            ]
            pull = np.array(pull) + np.einsum("abl,bl->al", precision, effects)
            layers[k] = _Layer(factor, structure.slices[k], weighted, precision, pull)
            eta = layers[k].added(eta, list(effects))
        return layers

    def _sharpness(self, predictors: Mapping[str, Any]) -> Any:
        """A continuous family's information about the mean, over that at the pilot."""
        if self.model._discrete:
            return None
        return np.e ** (self.at_pilot["dispersion"] - predictors["dispersion"]).mean()

    def _standardised(self, factor: int, column: int, estimate: Estimate) -> Array:
        predictors, root, found = self.fixed(estimate), self.variances.root_at(estimate), {}
        eta, sharpness = predictors["mean"], self._sharpness(predictors)
        for k, layer in self.layers.items():
            span = range(layer.where.start, layer.where.stop)
            lower = np.array([[root.get((a, b), 0.0) for b in span] for a in span])
            u = np.linalg.solve(lower, self._working(estimate, k))

            def known(j: int, mean: Array, spread: Array, k: int = k, u: Array = u) -> Array:
                found[k, j] = (u[j] - mean) / spread
                return u[j]

            eta = layer.added(eta, layer.effects(root, eta, sharpness, known))
        return found[factor, column]

    def _free(self, k: int, j: int, mean: Tensor, spread: Tensor) -> Tensor:
        graph, group = self.graph, self.names[k]
        name = variable_name(f"{group}|{self.model._groups.effects[group][j]}_raw")
        prior = graph.pm.Normal.dist(
            -mean / spread, 1.0 / spread, shape=self.layers[k].factor.levels
        )
        graph.local.append(name)
        return mean + spread * graph.free(name, prior, partial(self._standardised, k, j))

    def added(self, predictors: Mapping[str, Tensor]) -> Tensor:
        """The mean's predictor with the effects, which are reported with their variances."""
        graph, model, eta = self.graph, self.model, predictors["mean"]
        if self.layers:
            self.variances.report(graph)
        sharpness = self._sharpness(predictors)
        for k, layer in self.layers.items():
            effects = layer.effects(self.variances.root, eta, sharpness, partial(self._free, k))
            eta, group = layer.added(eta, effects), self.names[k]
            taken = group in (
                "chain",
                "draw",
                "row",
                model._response_label,
                *graph.model.named_vars,
            )
            dims = [
                graph.dimension(
                    f"{group}_level" if taken else group, flat_labels(model._data.levels[group][1])
                ),
                graph.dimension(f"{group}_effect_term", model._groups.effects[group]),
            ]
            basis = self.variances.basis[layer.where, layer.where]
            graph.report(effects_name(group), pt.dot(pt.stack(effects, axis=1), basis.T), dims)
            graph.private.append(effects_name(group))
        return eta


def build(model: MixedModel, graph: Graph) -> None:
    """Add a GLMM's priors and likelihood."""
    predictors = model._fixed_tensors(graph)
    effects = Effects(model, graph, partial(model._fixed_predictors, rows=model._data))
    densities = model._observe(graph, predictors | {"mean": effects.added(predictors)})
    sources = {group: effects_name(group) for group in model._groups.columns}
    loo.add_units(model, graph, sources, densities)


def at_draw(model: GroupedModel, estimate: Estimate, draw: Mapping[str, Array]) -> Estimate:
    """`estimate` with the effects of one draw, which simulation then holds."""
    names = [effects_name(group) for group in model._groups.columns]
    return replace(
        estimate, private={"effects": [draw[x] for x in names if x in draw], "held": True}
    )


def discrepancies(model: GroupedModel) -> dict[str, Callable[[Array], float]]:
    """The spread between and within the levels of each factor."""
    found: dict[str, Callable[[Array], float]] = {}
    for group, (codes, labels) in model._data.levels.items():
        if len(labels) < len(codes):
            found[f"spread between {group} means"] = partial(_between, codes)
            found[f"spread within {group}"] = partial(_within, codes)
    return found


def _between(codes: Array, y: Array) -> float:
    return float(np.std(np.bincount(codes, y) / np.bincount(codes)))


def _within(codes: Array, y: Array) -> float:
    return float(np.std(y - (np.bincount(codes, y) / np.bincount(codes))[codes]))
