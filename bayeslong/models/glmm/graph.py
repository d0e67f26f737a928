"""A mixed model's variances and effects in a PyMC graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph
from bayeslong.engine.linker import link
from bayeslong.models.glmm import loo
from bayeslong.models.glmm.draws import effects_name
from bayeslong.random_effects.design import RandomEffectsDesign
from bayeslong.random_effects.graph import add_variances
from bayeslong.random_effects.groups import flat_labels, is_nested
from bayeslong.random_effects.laws import Entries, diagonal_block, effects_law
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import ConditionalPrecision, ScaledDesign
from bayeslong.regression.graph import fixed_tensors, log_densities, observe, row_data


def _row_derivatives(
    model: MixedModel, given: Mapping[str, Array], part: str
) -> tuple[Array, Array]:
    """Each row's score by one part's predictor, and its second derivative if that is negative."""
    eta = pt.dvector()
    data = {
        name: pt.as_tensor(np.asarray(x, float)) for name, x in {**row_data(model), **given}.items()
    }
    logp = log_densities(
        model.likelihood, pt.as_tensor(model.y.astype(float)), **data | {part: eta}
    )
    score = pytensor.grad(logp.sum(), eta)
    score, second = link([eta], [score, pytensor.grad(score.sum(), eta)])(given[part])
    return score, np.minimum(np.nan_to_num(second), 0.0)


class _Effects:
    """Adds each factor's effects, from the coarsest to the finest.

    The log-likelihood of a level is taken as the parabola that it is at the pilot. For our sampler
    its peak then follows the coefficients and the coarser effects. PyMC's transform leaves those at
    the pilot, or else the effects would descend from the data, and be redrawn when they are set.
    """

    def __init__(self, model: MixedModel, graph: Graph) -> None:
        self.model, self.graph, rows, pilot = model, graph, model.rows, graph.pilot
        self.variances, self.root = add_variances(
            graph, model.variance_priors(graph.priors), model.variance_parameters
        )
        self.design = model.groups.random_design(rows.levels, rows.columns, self.variances.basis)
        factors = self.design.factors
        self.order = sorted(range(len(factors)), key=lambda k: factors[k].levels)
        self.at_pilot = model.fixed_predictors(pilot, rows)
        given = rows.with_effects(self.at_pilot, pilot.private["effects"])
        self.derivatives = {x: _row_derivatives(model, given, x) for x in self.design.predictors}

    def _weighted_columns(self, k: int) -> Array:
        """Each of a factor's columns times the information of its rows, shaped (effects, rows)."""
        design, factor = self.design, self.design.factors[k]
        weighted = -np.array([self.derivatives[x][1] for x in factor.parts]) * factor.columns.T
        later = self.order[self.order.index(k) + 1 :]
        inner = [j for j in later if is_nested(design.factors[j].codes, factor.codes)]
        if not inner or design.predictors != ("mean",):
            return weighted
        # The effects of factors nested in this one take up part of what its own would explain.
        second, scaled = self.derivatives["mean"][1], design.columns @ self.variances.pilot
        finer = ScaledDesign(
            RandomEffectsDesign([design.factors[j] for j in inner], len(second)),
            np.hstack([scaled[:, design.slices[j]] for j in inner]),
        )
        solve = ConditionalPrecision(finer, second).solve
        return np.array([x + second * finer.matvec(solve(finer.rmatvec(x))) for x in weighted])

    def _information_ratio(self, predictors: Mapping[str, Tensor]) -> Any:
        """A continuous family's information about the mean, over that at the pilot."""
        if (
            self.model.discrete
            or "dispersion" not in predictors
            or self.design.predictors != ("mean",)
        ):
            return 1.0
        return pt.exp(np.mean(self.at_pilot["dispersion"]) - predictors["dispersion"].mean())

    def _parabola(self, k: int, basis: Array, weighted: Array) -> tuple[Entries, list[Array]]:
        """P and p of `effects_law` at the pilot. Effects in different parts count as unrelated."""
        factor = self.design.factors[k]
        codes, columns, parts = factor.codes, factor.columns.T, factor.parts
        precision = {
            (a, b): np.bincount(codes, weighted[a] * columns[b])
            for a, b in np.ndindex(basis.shape)
            if parts[a] == parts[b]
        }
        rows = zip(columns, parts, strict=True)
        score = [np.bincount(codes, x * self.derivatives[part][0]) for x, part in rows]
        effects = np.linalg.solve(basis, self.graph.pilot.private["effects"][k].T)
        for (a, b), entry in precision.items():
            score[a] += entry * effects[b]
        return precision, score

    def _dimensions(self, group: str) -> list[str]:
        graph, model = self.graph, self.model
        name = graph.unused(group, "_level", model.response_label)
        levels = graph.dimension(name, flat_labels(model.rows.levels[group][1]))
        return [levels, graph.dimension(f"{group}_effect_term", model.groups.effects[group])]

    def _add(self, k: int, group: str, predictors: Mapping[str, Tensor]) -> Tensor:
        graph, factor, where = self.graph, self.design.factors[k], self.design.slices[k]
        basis, root = self.variances.basis[where, where], diagonal_block(self.root, where)
        weighted, dims = self._weighted_columns(k), self._dimensions(group)
        precision, score = self._parabola(k, basis, weighted)
        law = effects_law(root, basis, factor.levels, precision, score)
        variable = graph.free(effects_name(group), law, lambda x: x.private["effects"][k], dims)
        graph.local.append(variable.name)
        ratio, followed = self._information_ratio(predictors), []
        for own, weights, part in zip(score, weighted, factor.parts, strict=True):
            move = weights * (predictors[part] - self.at_pilot[part])
            followed.append(ratio * pt.inc_subtensor(pt.as_tensor(own)[factor.codes], -move))
        precision = {key: ratio * x for key, x in precision.items()}
        graph.laws[variable] = effects_law(root, basis, factor.levels, precision, followed)
        return variable

    def added(self, fixed: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The `fixed` predictors, plus the effects."""
        graph, rows, predictors = self.graph, self.model.rows, dict(fixed)
        for k in self.order:
            group, factor = list(rows.levels)[k], self.design.factors[k]
            effects = self._add(k, group, predictors)
            columns, terms = (
                rows.columns[:, self.design.slices[k]],
                self.model.groups.effects[group],
            )
            codes = graph.data(f"{group}_index", factor.codes, ["row"])
            design = graph.design(f"{group}_effect", columns, "row", terms)
            for a, part in enumerate(factor.parts):
                predictors[part] = predictors[part] + design[:, a] * effects[:, a][codes]
                own = graph.pilot.private["effects"][k][factor.codes, a]
                self.at_pilot[part] = self.at_pilot[part] + columns[:, a] * own
        return predictors


def add_likelihood(model: MixedModel, graph: Graph, fixed: Mapping[str, Tensor]) -> None:
    """Add any effects to the `fixed` predictors, and then the response."""
    observe(model, graph, _Effects(model, graph).added(fixed) if model.groups.columns else fixed)
    loo.add_units(model, graph)
    if model.groups.columns and model.unidentified is not None:
        reason = model.unidentified.reason
        graph.notes.append(f"The posterior of the variances rests on the priors, because {reason}.")


def build(model: MixedModel, graph: Graph) -> None:
    """Add a GLMM's priors and likelihood."""
    add_likelihood(model, graph, fixed_tensors(model, graph))
