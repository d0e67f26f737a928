"""A normal intercept for each subject: the transitions as the rows of a mixed model."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayeslong._typing import Array
from bayeslong.core.priors import Priors
from bayeslong.design.formula import GroupTerm
from bayeslong.design.names import unalias
from bayeslong.engine.pointwise import BLOCK, row_blocks
from bayeslong.errors import DataError, FormulaError, OptionError
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import Likelihood, likelihood
from bayeslong.families.ordinal import Cumulative
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.design import GroupingFactor, RandomEffectsDesign
from bayeslong.random_effects.fitting import MixedFitter, StartingValues
from bayeslong.random_effects.groups import GroupTerms
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood

if TYPE_CHECKING:
    from bayeslong.models.alr.specification import TransitionModel

#: Laplace's approximation is poor for short series of states, so quadrature is the default.
QUADRATURE = 15


def check_group_terms(model: "TransitionModel", terms: tuple[GroupTerm, ...]) -> None:
    """Refuse any group term but one intercept for each subject, and that together with gaps."""
    own = f"(1 | {model.subject})"
    columns = list(GroupTerms({"mean": terms}, model.scope).columns.values())
    if len(terms) > 1 or terms[0].effects.strip() != "1" or columns != [(model.subject,)]:
        given = " + ".join(unalias(f"({x.effects} | {x.groups})", quote=True) for x in terms)
        raise FormulaError(
            f"The only group term that an ALR takes is {own}, but the formula has {given}. For "
            "others, put the earlier states in columns and fit a GLMM."
        )
    if model.sums_gaps:
        raise OptionError(
            f"gaps='sum' cannot be combined with {own}. The effect is integrated out of visits "
            "that are independent given it, and those around a gap are not. Leave out the effect, "
            "or keep each subject's visits up to its first gap, which is also valid if visits are "
            "missing at random."
        )


def check_effects(model: "TransitionModel") -> None:
    """Refuse states and series for which an intercept for each subject has no estimate."""
    own, rows = f"(1 | {model.subject})", model.rows
    if model.logit == "nominal" and len(model.state_space) > 2:
        raise OptionError(
            f"Nominal logits have no one predictor for {own}: an effect shared by all of them "
            "would depend on which state is the reference. Use logit='ordinal', or pool the states "
            "into two."
        )
    visits = np.bincount(rows.series.panel.codes[rows.modelled])
    if np.count_nonzero(visits) < 2 or visits.max() < 2:
        raise DataError(
            f"{own} needs several subjects, and some with two modelled visits or more, or else its "
            "variance cannot be estimated. Remove the term."
        )


class _Cutpoints(Cumulative):
    """The cumulative link model, under a transition model's name for the thresholds."""

    @property
    def parts(self) -> tuple[str, ...]:
        return ("mean", "cut")

    def part_of(self, predictor: str) -> str:
        return "mean" if predictor == "mean" else "cut"


class SubjectEffects:
    """The visits whose states are not certain, in the terms of `bayeslong.random_effects`.

    Attributes
    ----------
    subjects
        The numbers of the subjects who have a modelled visit, and so an effect.
    """

    def __init__(self, model: "TransitionModel") -> None:
        self.model, rows = model, model.rows
        self._batches = list(rows.on_grid().transitions.informative_batches)
        self.subjects, levels = np.unique(
            rows.series.panel.codes[rows.modelled], return_inverse=True
        )
        codes = levels[np.concatenate([batch.rows for batch in self._batches])]
        factor = GroupingFactor(codes, len(self.subjects), np.ones((len(codes), 1)))
        self.design = RandomEffectsDesign([factor], len(codes))

    @property
    def labels(self) -> pd.Index:
        return self.model.rows.series.panel.subjects[self.subjects]

    @property
    def likelihood(self) -> Likelihood:
        if not self.model.process.ordinal:
            return likelihood("binomial")
        plain = likelihood("ordinal")
        return _Cutpoints.of(plain.family, plain.link)

    @cached_property
    def arrays(self) -> ModelArrays:
        model, layout, pieces = self.model, self.model.layout, []
        sign = model.process.logits.sign
        for batch in self._batches:
            y, jacobian = model.rows.outcomes(batch), batch.logit_jacobian(layout.transform)
            cuts = jacobian[:, 0, layout.slices.get("cut", slice(0))]
            piece = {
                "y": y.astype(float),
                "last": np.full(len(y), float(len(cuts))),
                "offset": sign * batch.offset,
                "mean": sign * jacobian[0, :, layout.slices["mean"]],
                "lower": cuts[(y - 1).clip(min=0)] * (y > 0)[:, None],
                "upper": cuts[y.clip(max=len(cuts) - 1)] * (y < len(cuts))[:, None],
            }
            pieces.append(piece)
        rows = {key: np.concatenate([x[key] for x in pieces]) for key in pieces[0]}
        matrices = {name: np.asfortranarray(rows[name]) for name in self.likelihood.predictors}
        offsets = dict.fromkeys(matrices, 0.0) | {"mean": rows["offset"]}
        others = {"last": rows["last"]} if model.process.ordinal else {}
        return ModelArrays(rows["y"], 1.0, None, matrices, offsets, others)

    def marginal(self, quadrature: int) -> MarginalLikelihood:
        """The log-likelihood, of the working coordinates and then the standard deviation."""
        return MarginalLikelihood(self.likelihood, self.arrays, self.design, quadrature=quadrature)

    def fitter(self, priors: Priors | None, point: Array, start: Estimate | None) -> MixedFitter:
        """It starts from the estimate `start`, or else from the working coefficients `point`."""
        model, layout, sd = self.model, self.model.layout, None
        if start is not None:
            point, sd = layout.working(start.finite[:-1]), start.finite[-1:]
        return MixedFitter(
            self.likelihood,
            self.arrays,
            self.design,
            layout,
            model.components,
            StartingValues(layout.split(point), sd),
            priors,
            None if priors is None else model.variance_priors(priors),
            sides=2 if start is None else 1,
        )

    def parabolas(self, estimate: Estimate) -> tuple[Array, Array, Array]:
        """Each subject's log-likelihood near `estimate`, as ``p r - P r^2 / 2`` in its effect r.

        The results are P, p, and how p changes with the coefficients.
        """
        mode = self.marginal(1).mode(np.linalg.solve(self.model.transform, estimate.finite))
        assert mode is not None  # the log-likelihood is concave
        each = np.eye(len(self.model.layout.names))
        shifts = np.concatenate([x.logit_jacobian(each).mean(axis=0) for x in self._batches])
        shifts *= self.model.process.logits.sign * mode.second_derivative[:, None]
        rows = -mode.second_derivative, mode.score, shifts
        precision, score, slopes = (self.design.scatter(self.design.columns, x) for x in rows)
        return precision, score + precision * estimate.finite[-1] * mode.u, slopes

    def _stacked_log_likelihoods(self, params: Array) -> Array:
        """Those of several draws at once, each of which counts as further subjects."""
        layout, arrays, (factor,) = self.model.layout, self.arrays, self.design.factors
        points, draws = layout.working(params[:, :-1].T), np.arange(len(params))
        predictors = {
            name: (
                (x @ points[layout.slices[self.likelihood.part_of(name)]]).T + arrays.offsets[name]
            ).ravel()
            for name, x in arrays.matrices.items()
        }
        bare = replace(arrays, matrices={name: x[:, :0] for name, x in arrays.matrices.items()})
        stack = replace(
            bare.take(np.tile(np.arange(len(arrays.y)), len(draws))), offsets=predictors
        )
        codes = (factor.levels * draws[:, None] + factor.codes).ravel()
        sds = params[:, -1:].repeat(len(arrays.y), axis=0)
        design = RandomEffectsDesign(
            [GroupingFactor(codes, factor.levels * len(draws), sds)], len(sds)
        )
        marginal = MarginalLikelihood(self.likelihood, stack, design, quadrature=QUADRATURE)
        return marginal.by_level(np.ones(1)).reshape(len(draws), -1)

    def log_likelihoods(self, params: Array) -> Array:
        """Each subject's log-likelihood at each row of `params`, with its effect integrated out."""
        stacks = row_blocks(len(params), max(BLOCK // len(self.arrays.y), 1))
        return np.vstack([self._stacked_log_likelihoods(params[x]) for x in stacks])
