"""The subjects' estimating functions, as one PyTensor graph.

For subject i, with Pearson residuals r, working correlation R, and signed square roots of the
working weights s = (d mu / d eta) / sqrt(v(mu)),

    g_i = X_i' diag(s_i) R_i^-1 r_i.

GEE solves sum g_i = 0, and empirical likelihood weighs the g_i (Liang and Zeger 1986; Qin and
Lawless 1994).

A row's weight w, over its scale if that has a formula, multiplies both s and r by its root. Under
dropout r is also divided by the probability of being seen, and is zero at the missed visits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.design.panel import Panel
from bayeslong.engine.kernels import KernelOp, kernel
from bayeslong.engine.linker import Linked, link
from bayeslong.families.likelihood import Likelihood
from bayeslong.inference.cluster_blocks import SMALLEST_VARIANCE
from bayeslong.models.marginal.blocks import BlockDiagonal, apply_blocks
from bayeslong.models.marginal.correlation import WorkingCorrelation
from bayeslong.models.marginal.dispersion import ScaleEquations

#: Log odds are clipped here, so that squared residuals do not overflow.
_MAX_LOG_ODDS = 600.0


@kernel
def _forward(
    root_weights: Array,
    residuals: Array,
    matrix: Array,
    starts: Indices,
    form: Indices,
    entries: Array,
    offsets: Indices,
) -> tuple[Array, Array]:
    column = residuals.copy().reshape((len(residuals), 1))
    solved = apply_blocks(column, starts, form, entries, offsets).ravel()
    scores = np.zeros((len(starts) - 1, matrix.shape[1]))
    for i in range(len(starts) - 1):
        for t in range(starts[i], starts[i + 1]):
            weight = root_weights[t] * solved[t]
            for j in range(matrix.shape[1]):
                scores[i, j] += weight * matrix[t, j]
    return scores, solved


@kernel
def _backward(
    scores_bar: Array,
    solved_bar: Array,
    root_weights: Array,
    solved: Array,
    matrix: Array,
    starts: Indices,
    form: Indices,
    entries: Array,
    offsets: Indices,
) -> tuple[Array, Array]:
    """The reverse pass. A name that ends in ``_bar`` is the gradient by that quantity."""
    root_weights_bar, column = np.empty(len(root_weights)), np.empty((len(root_weights), 1))
    for i in range(len(starts) - 1):
        for t in range(starts[i], starts[i + 1]):
            weight_bar = 0.0
            for j in range(matrix.shape[1]):
                weight_bar += matrix[t, j] * scores_bar[i, j]
            root_weights_bar[t] = weight_bar * solved[t]
            column[t, 0] = weight_bar * root_weights[t] + solved_bar[t]
    return root_weights_bar, apply_blocks(column, starts, form, entries, offsets).ravel()


class _SubjectScoresReverse(KernelOp):
    loop = staticmethod(_backward)
    ndims = (1, 1)


class SubjectScores(KernelOp):
    """From s, r, X and the inverse correlations to the matrix of g_i, and R^-1 r."""

    loop = staticmethod(_forward)
    ndims = (2, 1)

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        return _SubjectScoresReverse()(*cotangents, inputs[0], outputs[1], *inputs[2:])


def _row_derivative(values: Tensor, eta: Tensor) -> Tensor:
    """The derivative of each of `values` by its own element of `eta`."""
    return pytensor.grad(values.sum(), eta, disconnected_inputs="ignore")


def _row_terms(likelihood: Likelihood, eta: Tensor, y: Tensor, trials: Tensor) -> list[Tensor]:
    """The root weights s and Pearson residuals r; NaN where the mean is out of its range."""
    family, link_function = likelihood.family, likelihood.link
    if family.support.has_trials:  # through the odds, since mu (1 - mu) rounds to zero
        log_mean = link_function.log_mean(eta)
        log_odds = log_mean - link_function.log_complement(eta)
        root_odds = pt.exp(0.5 * pt.clip(log_odds, -_MAX_LOG_ODDS, _MAX_LOG_ODDS))
        residuals = (y / root_odds - (trials - y) * root_odds) / pt.sqrt(trials)
        return [pt.sqrt(trials) * root_odds * _row_derivative(log_mean, eta), residuals]
    mu = link_function.mean(eta)
    sd = pt.sqrt(family.variance(trials, mu, np.float64(1.0)))
    # With a closed support the variance turns negative out of range, so `sd` is NaN already.
    if not (family.support.closed or family.support.is_real_line):
        sd = sd * pt.switch(mu > family.support.low, 1.0, np.nan)
    return [_row_derivative(mu, eta) / sd, (y - mu) / sd]


def scores(likelihood: Likelihood, point: Tensor, data: Sequence[Tensor]) -> Tensor:
    """The matrix of g_i. `data` is laid out as by `EstimatingEquations.data`."""
    matrix, offset, y, trials, s_factor, r_factor, explained, *inverse = data
    s, r = _row_terms(likelihood, pt.dot(matrix, point) + offset, y, trials)
    return SubjectScores()(s * s_factor, r * r_factor, matrix, *inverse)[0] - explained


def symbols() -> tuple[Tensor, list[Tensor]]:
    """A point and data for `scores`, as the inputs of a linked function."""
    integer = np.dtype(np.intp).name
    blocks = [pt.vector(dtype=dtype) for dtype in (integer, integer, "float64", integer)]
    return pt.dvector(), [pt.dmatrix(), *(pt.dvector() for _ in range(5)), pt.dmatrix(), *blocks]


@cache
def _linked_row_terms(likelihood: Likelihood, order: int) -> Linked:
    eta, y, trials = inputs = [pt.dvector() for _ in range(3)]
    outputs = _row_terms(likelihood, eta, y, trials)
    for _ in range(order):
        outputs += [_row_derivative(x, eta) for x in outputs[-2:]]
    return link(inputs, outputs)


@dataclass(frozen=True)
class EstimatingEquations:
    """The estimating functions of one data set, on its sorted rows, in working coordinates.

    Attributes
    ----------
    weights
        The rows' own weights, which average 1.
    dispersion
        The formula of the scale, at its present coefficients.
    dropout_weights
        One over the probability of being seen, or zero at a missed visit.
    dropout_scores
        An orthonormal basis of the subjects' scores in the model of dropout.
    explained
        The regression of the g_i on those at the estimate, which is taken off every g_i.
    """

    likelihood: Likelihood
    correlation: WorkingCorrelation
    matrix: Array
    offset: Array
    y: Array
    trials: Array
    weights: Array | None = None
    dispersion: ScaleEquations | None = None
    dropout_weights: Array | None = None
    dropout_scores: Array | None = None
    explained: Array | None = None

    @property
    def panel(self) -> Panel:
        return self.correlation.panel

    @cached_property
    def row_weights(self) -> Array:
        """How much each row counts in a mean over the rows."""
        weights = self.correlation.weights
        return np.ones(len(self.y)) if weights is None else weights.later

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """What multiplies each row's s, and its r."""
        root = self.standardised(
            np.ones(len(self.y)) if self.weights is None else self.weights**0.5
        )
        return root, root if self.dropout_weights is None else root * self.dropout_weights

    def data(self, inverse: BlockDiagonal) -> tuple[Any, ...]:
        shape = len(self.panel.sizes), self.matrix.shape[1]
        explained = np.zeros(shape) if self.explained is None else self.explained
        return (self.matrix, self.offset, self.y, self.trials, *self.factors, explained, *inverse)

    def predictor(self, point: Array) -> Array:
        return self.matrix @ point + self.offset

    def pearson_terms(self, point: Array, order: int = 0) -> tuple[Array, ...]:
        """s and r without their `factors`, then their derivatives by eta up to `order`."""
        return _linked_row_terms(self.likelihood, order)(self.predictor(point), self.y, self.trials)

    def weighted(self, terms: Sequence[Array]) -> tuple[Array, ...]:
        """`pearson_terms`, times their `factors`."""
        if self.correlation.weights is None and self.dispersion is None:
            return tuple(terms)
        return tuple(x * self.factors[k % 2] for k, x in enumerate(terms))

    def row_terms(self, point: Array, order: int = 0) -> tuple[Array, ...]:
        """s and r, then their derivatives by eta up to `order`."""
        return self.weighted(self.pearson_terms(point, order))

    def standardised(self, values: Array) -> Array:
        """`values` over the root of each row's scale, if that has a formula."""
        return values if self.dispersion is None else values / np.sqrt(self.dispersion.scales)

    def scale(self, pearson: Array) -> float:
        """The common scale of the Pearson residuals. It is 1 if a formula takes its place."""
        return self.correlation.mean_square(pearson) if self.dispersion is None else 1.0

    def adapted(self, point: Array, pearson: Array) -> "EstimatingEquations":
        """With the scale's formula and any non-stationary correlation suited to `point`."""
        if self.dispersion is None and self.correlation.stationary:
            return self
        means = self.likelihood.inverse_link(mean=self.predictor(point))
        return replace(
            self,
            dispersion=self.dispersion and self.dispersion.solved(pearson, self.row_weights),
            correlation=self.correlation.at_means(means),
        )

    def estimate_correlation(self, pearson: Array) -> Array:
        """The moment estimate of the working correlation's parameters."""
        return self.correlation.estimate(self.standardised(pearson), self.scale(pearson))

    def explained_by_dropout(self, terms: Array) -> Array:
        """The regression of the subjects' `terms` on their scores in the model of dropout.

        Estimating that model takes this much variation out of their sum (Robins, Rotnitzky and
        Zhao 1995).
        """
        basis = self.dropout_scores
        return np.zeros_like(terms) if basis is None else basis @ (basis.T @ terms)

    def row_sd(self, point: Array) -> Array:
        """Each response's working SD at a common scale of one, for each of its trials."""
        eta = self.predictor(point)
        variance = self.likelihood.variance(trials=self.trials, mean=eta, dispersion=0.0)
        return np.sqrt(np.maximum(variance, SMALLEST_VARIANCE)) / (self.trials * self.factors[0])

    def scores(self, row_terms: Sequence[Array], inverse: BlockDiagonal) -> Array:
        """The matrix of g_i, from the `row_terms` at some point, by the graph's own kernel."""
        g = _forward(*row_terms, self.matrix, *inverse)[0]
        return g if self.explained is None else g - self.explained

    def information(self, root_weights: Array, inverse: BlockDiagonal) -> Array:
        """B, the expectation of minus the Jacobian of sum g_i."""
        total = np.zeros((self.matrix.shape[1],) * 2)
        for rows, chunk in inverse.chunks():
            scaled = self.matrix[rows] * root_weights[rows, None]
            total += scaled.T @ chunk(scaled)
        return total

    def of_subjects(self, subjects: Indices) -> "EstimatingEquations":
        """The equations of these subjects, of whom one that is listed twice counts as two.

        There must be no model of dropout.
        """
        sizes = self.panel.sizes[subjects]
        starts = np.r_[0, np.cumsum(sizes)].astype(np.intp)
        rows = np.repeat(self.panel.starts[subjects] - starts[:-1], sizes) + np.arange(starts[-1])
        panel = Panel(rows, starts, self.panel.times[rows], pd.RangeIndex(len(subjects)))
        return replace(
            self,
            correlation=self.correlation.of_rows(panel),
            **{name: getattr(self, name)[rows] for name in ("matrix", "offset", "y", "trials")},
            weights=None if self.weights is None else self.weights[rows],
            dispersion=self.dispersion and self.dispersion.take(rows),
        )
