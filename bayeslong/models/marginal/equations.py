"""The subjects' estimating functions, as one PyTensor graph.

For subject i, with Pearson residuals r, slopes s = (d mu / d eta) / sqrt(v(mu)) and working
correlation R,

    g_i = X_i' diag(s_i) R_i^-1 r_i.

GEE solves sum g_i = 0, and empirical likelihood weighs the g_i (Liang and Zeger 1986; Qin and
Lawless 1994).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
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
from bayeslong.families.support import POSITIVE
from bayeslong.models.marginal.correlation import Blocks, Structure, apply_blocks


@kernel
def _forward(
    slopes: Array,
    residuals: Array,
    matrix: Array,
    starts: Indices,
    form: Indices,
    table: Array,
    where: Indices,
) -> tuple[Array, Array]:
    column = residuals.copy().reshape((len(residuals), 1))
    solved = apply_blocks(column, starts, form, table, where).ravel()
    scores = np.zeros((len(starts) - 1, matrix.shape[1]))
    for i in range(len(starts) - 1):
        for t in range(starts[i], starts[i + 1]):
            weight = slopes[t] * solved[t]
            for j in range(matrix.shape[1]):
                scores[i, j] += weight * matrix[t, j]
    return scores, solved


@kernel
def _backward(
    scores_bar: Array,
    solved_bar: Array,
    slopes: Array,
    solved: Array,
    matrix: Array,
    starts: Indices,
    form: Indices,
    table: Array,
    where: Indices,
) -> tuple[Array, Array]:
    slopes_bar, column = np.empty(len(slopes)), np.empty((len(slopes), 1))
    for i in range(len(starts) - 1):
        for t in range(starts[i], starts[i + 1]):
            along = 0.0
            for j in range(matrix.shape[1]):
                along += matrix[t, j] * scores_bar[i, j]
            slopes_bar[t] = along * solved[t]
            column[t, 0] = along * slopes[t] + solved_bar[t]
    return slopes_bar, apply_blocks(column, starts, form, table, where).ravel()


class _ScoresReverse(KernelOp):
    loop = staticmethod(_backward)
    ndims = (1, 1)


class Scores(KernelOp):
    """From s, r, X and the inverse correlations to the matrix of g_i, and R^-1 r."""

    loop = staticmethod(_forward)
    ndims = (2, 1)

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        return _ScoresReverse()(*cotangents, inputs[0], outputs[1], *inputs[2:])


def _slope(values: Tensor, eta: Tensor) -> Tensor:
    """The derivative of each of `values` by its own element of `eta`."""
    return pytensor.grad(values.sum(), eta, disconnected_inputs="ignore")


def standardised(found: Likelihood, eta: Tensor, y: Tensor, trials: Tensor) -> list[Tensor]:
    """The slopes s and Pearson residuals r; NaN where the mean is out of its range."""
    family, inverse = found.family, found.link
    if family.support.has_trials:  # through the odds, since mu (1 - mu) rounds to zero
        log_mean = inverse.log_mean(eta)
        root_odds = pt.exp(0.5 * pt.clip(log_mean - inverse.log_complement(eta), -600.0, 600.0))
        residuals = (y / root_odds - (trials - y) * root_odds) / pt.sqrt(trials)
        return [pt.sqrt(trials) * root_odds * _slope(log_mean, eta), residuals]
    mu = inverse.mean(eta)
    sd = pt.sqrt(family.variance(trials, mu, np.float64(1.0)))
    if family.support == POSITIVE:
        sd = sd * pt.switch(mu > 0, 1.0, np.nan)
    return [_slope(mu, eta) / sd, (y - mu) / sd]


def scores(found: Likelihood, point: Tensor, data: Sequence[Tensor]) -> Tensor:
    """The matrix of g_i. `data` is laid out as by `Equations.data`."""
    matrix, offset, y, trials, *inverse = data
    rows = standardised(found, pt.dot(matrix, point) + offset, y, trials)
    return Scores()(*rows, matrix, *inverse)[0]


def symbols() -> tuple[Tensor, list[Tensor]]:
    """A point and data for `scores`, as the inputs of a linked function."""
    whole = np.dtype(np.intp).name
    blocks = [pt.vector(dtype=dtype) for dtype in (whole, whole, "float64", whole)]
    return pt.dvector(), [pt.dmatrix(), pt.dvector(), pt.dvector(), pt.dvector(), *blocks]


@cache
def _linked_scores(found: Likelihood) -> Linked:
    point, data = symbols()
    return link([point, *data], [scores(found, point, data)])


@cache
def _linked_rows(found: Likelihood, order: int) -> Linked:
    eta, y, trials = inputs = [pt.dvector() for _ in range(3)]
    outputs = standardised(found, eta, y, trials)
    for _ in range(order):
        outputs += [_slope(x, eta) for x in outputs[-2:]]
    return link(inputs, outputs)


@dataclass(frozen=True)
class Equations:
    """The estimating functions of one data set, on its sorted rows, in working coordinates."""

    likelihood: Likelihood
    structure: Structure
    matrix: Array
    offset: Array
    y: Array
    trials: Array

    @property
    def panel(self) -> Panel:
        return self.structure.panel

    def data(self, inverse: Blocks) -> tuple[Any, ...]:
        return (self.matrix, self.offset, self.y, self.trials, *inverse)

    def predictor(self, point: Array) -> Array:
        return self.matrix @ point + self.offset

    def rows(self, point: Array, order: int = 0) -> tuple[Array, ...]:
        """s and r, then their derivatives by eta up to `order`."""
        return _linked_rows(self.likelihood, order)(self.predictor(point), self.y, self.trials)

    def scores(self, point: Array, inverse: Blocks) -> Array:
        return _linked_scores(self.likelihood)(point, *self.data(inverse))[0]

    def information(self, slopes: Array, inverse: Blocks) -> Array:
        """B, the expectation of minus the Jacobian of sum g_i."""
        total = np.zeros((self.matrix.shape[1],) * 2)
        for rows, piece in inverse.pieces():
            scaled = self.matrix[rows] * slopes[rows, None]
            total += scaled.T @ piece(scaled)
        return total

    def of_subjects(self, chosen: Indices) -> "Equations":
        """The equations of these subjects, of whom one that is listed twice counts as two."""
        sizes = self.panel.sizes[chosen]
        starts = np.r_[0, np.cumsum(sizes)].astype(np.intp)
        rows = np.repeat(self.panel.starts[chosen] - starts[:-1], sizes) + np.arange(starts[-1])
        panel = Panel(rows, starts, self.panel.times[rows], pd.RangeIndex(len(chosen)))
        structure = Structure(self.structure.name, panel, self.structure.steps[rows])
        columns = (x[rows] for x in (self.matrix, self.offset, self.y, self.trials))
        return Equations(self.likelihood, structure, *columns)
