"""Functions of the parameters, with their uncertainty: by the delta method, from draws, or pooled.

Each way holds a quantity as a vector of *terms*, along the last axis of an array: its value and
derivatives, its draws, or those of several fits end to end. A linear combination of quantities is
then the same combination of their terms, whichever way holds them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.mean_function import MeanFunction

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Moments:
    """Estimates, a root of their covariance with a row for each, and their degrees of freedom."""

    value: Array
    root: Array
    df: Array

    @property
    def se(self) -> Array:
        return np.linalg.norm(self.root, axis=1)


class DeltaMethod:
    """The terms are a value, and its derivatives by the parameters of `estimate`."""

    def __init__(self, model: Any, estimate: Estimate, root: Array | None = None) -> None:
        self.model, self.estimate = model, estimate
        self.root = estimate.root if root is None else root
        self.width = 1 + len(self.root)

    def _terms(self, value: Array, jacobian: Array) -> Array:
        terms = np.zeros((*value.shape, self.width))
        terms[..., 0], terms[..., 1 : 1 + jacobian.shape[-1]] = value, jacobian
        return terms

    def parameters(self) -> Array:
        """The terms of each parameter. One on its boundary has no derivatives."""
        estimate = self.estimate
        edge = np.isin(estimate.names, estimate.boundary)
        return self._terms(estimate.values, np.where(edge[:, None], np.nan, np.eye(len(edge))))

    def predictors(self, mean: MeanFunction, rows: Any) -> Array:
        """The terms of each predictor at `rows`."""
        predictor = mean.predictor(self.estimate, rows)
        return self._terms(predictor.value, predictor.jacobian)

    def responses(self, mean: MeanFunction, predictors: Array) -> Array:
        """The terms of the mean, given those of its `predictors`."""
        eta, jacobian = predictors[..., 0], predictors[..., 1:]
        return self._terms(
            mean.response(self.estimate, eta), mean.response_jacobian(self.estimate, eta, jacobian)
        )

    def transformed(self, terms: Array, function: Function, derivative: Function) -> Array:
        """The terms of a `function` of each quantity."""
        value = terms[..., 0]
        return self._terms(function(value), derivative(value)[..., None] * terms[..., 1:])

    def moments(self, terms: Array) -> Moments:
        jacobian, known = terms[:, 1:], np.isfinite(terms).all(axis=1)
        used = jacobian.any(axis=0)
        df = np.full(len(terms), np.nan)
        if known.any():
            df[known] = self.model.row_df(
                self.estimate, jacobian[known, : len(self.estimate.names)]
            )
        return Moments(terms[:, 0], jacobian[:, used] @ self.root[used], df)


class Draws:
    """The terms are a quantity's values at each draw of a posterior, chain after chain.

    `params` has a row for each draw, and `estimates` gives the same draws one by one.
    """

    def __init__(
        self,
        params: Array,
        chains: int,
        estimates: Callable[[int], list[Estimate]],
        template: Estimate,
    ) -> None:
        self.params, self.chains, self.width = params, chains, len(params)
        self.estimate = template.at(params.mean(axis=0))
        self._at_draws = estimates

    @cached_property
    def _estimates(self) -> list[Estimate]:
        return self._at_draws(self.width)

    def parameters(self) -> Array:
        return self.params.T

    def predictors(self, mean: MeanFunction, rows: Any) -> Array:
        if not mean.linear:
            return np.stack([mean.predictor(x, rows).value for x in self._estimates], axis=-1)
        centre = mean.predictor(self.estimate, rows)
        moves = np.tensordot(centre.jacobian, (self.params - self.estimate.finite).T, 1)
        return centre.value[..., None] + moves

    def responses(self, mean: MeanFunction, predictors: Array) -> Array:
        by_draw = np.moveaxis(predictors, -1, 0)
        if mean.linear:
            flat = mean.response(self.estimate, by_draw.reshape(-1, by_draw.shape[-1]))
            return np.moveaxis(flat.reshape(self.width, len(predictors), -1), 0, -1)
        pairs = zip(self._estimates, by_draw, strict=True)
        return np.stack([mean.response(estimate, eta) for estimate, eta in pairs], axis=-1)

    def transformed(self, terms: Array, function: Function, derivative: Function) -> Array:
        return function(terms)


def rubins_rules(each: Sequence[Moments]) -> tuple[Moments, Array]:
    """The pooled moments of several imputations, and the fraction of missing information.

    These are the rules of Rubin (1987), with the degrees of freedom of Barnard and Rubin (1999).
    The complete-data degrees of freedom are the average of the imputations' own.
    """
    m, values = len(each), np.column_stack([x.value for x in each])
    value = values.mean(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        between = (values - value[:, None]) * np.sqrt((1 + 1 / m) / (m - 1))
        root = np.hstack([*(x.root / np.sqrt(m) for x in each), between])
        share = np.sum(between**2, axis=1) / np.sum(root**2, axis=1)
        complete = np.mean([x.df for x in each], axis=0)
        observed = (complete + 3) / (complete * (complete + 1) * (1 - share))
        df = 1 / (share**2 / (m - 1) + np.where(np.isinf(complete), 0.0, observed))
    return Moments(value, root, df), share + 2 * (1 - share) / (df + 3)


class Imputations:
    """The terms are those of one fit for each imputed data set, end to end."""

    def __init__(self, fits: Sequence[DeltaMethod]) -> None:
        self.fits = list(fits)

    def _split(self, terms: Array) -> list[tuple[DeltaMethod, Array]]:
        ends = np.cumsum([fit.width for fit in self.fits])
        return list(zip(self.fits, np.split(terms, ends[:-1], axis=-1), strict=True))

    def parameters(self) -> Array:
        return np.hstack([fit.parameters() for fit in self.fits])

    def transformed(self, terms: Array, function: Function, derivative: Function) -> Array:
        return np.hstack([x.transformed(y, function, derivative) for x, y in self._split(terms)])

    def pooled(self, terms: Array) -> tuple[Moments, Array]:
        """`rubins_rules` of these quantities."""
        return rubins_rules([fit.moments(own) for fit, own in self._split(terms)])

    def moments(self, terms: Array) -> Moments:
        return self.pooled(terms)[0]


Uncertainty = DeltaMethod | Draws | Imputations
