"""The log-likelihood of an MMRM, restricted or not, and its observed information.

A point holds the mean's working coefficients b and then the coordinates of the covariance. The
restricted objective is the log-likelihood less log|X' V^-1 X| / 2, whose maximum over b is the
restricted log-likelihood (Harville 1977).

PyTensor gives the value and the gradient. The information is summed over patterns of visits, with
V = L L', A_k = L^-1 V_k L^-T and E = L^-1 [X r], so that no matrix of rows by rows is formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeslong._typing import Array
from bayeslong.covariance.density import whitened_log_density
from bayeslong.covariance.shared_density import WhitenShared, log_determinant
from bayeslong.engine.linalg import (
    block_diagonal,
    inverse_root_or_nan,
    triangular_root,
)
from bayeslong.engine.linker import Linked, link
from bayeslong.engine.newton import Evaluation, Objective
from bayeslong.models.mmrm.condensed import Batch, Condensed
from bayeslong.models.mmrm.rows import MMRMRows

#: About this many numbers are held at once in a stack of derivatives.
_BATCH_CELLS = 1_000_000


@cache
def _linked_score(restricted: bool) -> Linked:
    """The objective, its gradients by the entries and by b, then E and the patterns' factors."""
    entries, b, repeats, ridge = pt.dvectors("entries", "b", "repeats", "ridge")
    columns, layout = pt.dmatrix("columns"), pt.lvectors(3)
    whitened, diagonal, factors = WhitenShared()(entries, columns, *layout)
    x = whitened[:, :-1]
    residuals = whitened[:, -1] - pt.dot(x, b)
    total = whitened_log_density(residuals, pt.log(diagonal), repeats).sum()
    if restricted:
        total -= 0.5 * log_determinant(pt.dot(x.T, x) + pt.eye(ridge.shape[0]) * ridge)
    outputs = [total, *pytensor.grad(total, [entries, b]), x, residuals, factors]
    return link([entries, columns, b, repeats, ridge, *layout], outputs)


class MMRMLikelihood:
    """The likelihood of the responses `y`, which are in the table's order.

    Attributes
    ----------
    origin, residuals
        The least-squares coefficients, and the weighted residuals of the sorted rows from them.
        The work is done on those residuals, so that a large mean costs no digits.
    """

    def __init__(self, rows: MMRMRows, y: Array) -> None:
        (x, offset), roots = rows.working, np.sqrt(rows.weights)
        x, y = x * roots[:, None], (y[rows.panel.order] - offset) * roots
        self.rows, self.form, self.size = rows, rows.model.form, x.shape[1]
        self.origin = np.linalg.lstsq(x.T @ x, y @ x, rcond=None)[0]
        self.residuals = y - x @ self.origin
        self.data = Condensed.of(rows.patterns, np.column_stack([x, self.residuals]))
        self._log_jacobian = float(np.log(roots).sum())

    @cached_property
    def batches(self) -> list[Batch]:
        return list(self.data.batches(self.rows.groups, _BATCH_CELLS // self.form.width))

    def score(self, b: Array, values: Array, ridge: Array | None = None) -> tuple[Array, ...]:
        """`_linked_score` at the covariance's `values`. A `ridge` makes it restricted."""
        data, restricted = self.data, ridge is not None
        total, *rest = _linked_score(restricted)(
            self.rows.entries(values),
            data.columns,
            b - self.origin,
            data.repeats,
            ridge,
            *data.layout,
        )
        return total + self._log_jacobian, *rest

    def at(self, point: Array, ridge: Array | None = None) -> "LikelihoodAt":
        """The objective at a point. Under REML, `ridge` is the splines' penalty on each of b."""
        coordinates = point[self.size :].reshape(-1, self.form.width)
        total, by_entries, by_b, x, residuals, factors = self.score(
            point[: self.size], self.form.values(coordinates), ridge
        )
        shape = len(coordinates), len(self.rows.cells.later)
        by_cells = np.bincount(self.rows.entry_cells, by_entries, np.prod(shape)).reshape(shape)
        by_coordinates = self.form.gradient(coordinates, by_cells, self.rows.cells)
        gradient, whitened = np.r_[by_b, by_coordinates.ravel()], np.column_stack([x, residuals])
        return LikelihoodAt(
            self, float(total), gradient, coordinates, by_cells, whitened, factors, ridge
        )

    def objective(self, ridge: Array | None = None) -> Objective:
        """The log-likelihood, or with a `ridge` the restricted objective, less no penalty."""

        def evaluate(point: Array) -> Evaluation:
            at = self.at(point, ridge)
            return Evaluation(at.value, at.gradient, at.information)

        return evaluate


@dataclass(frozen=True)
class LikelihoodAt:
    """The objective at one point, from which its second derivatives can be had."""

    likelihood: MMRMLikelihood
    value: float
    gradient: Array
    coordinates: Array
    by_cells: Array
    whitened: Array
    factors: Array
    ridge: Array | None

    @cached_property
    def _derivatives(self) -> list[tuple[Array, Array]]:
        form, cells = self.likelihood.form, self.likelihood.rows.cells
        pairs = zip(self.coordinates, self.by_cells, strict=True)
        return [form.derivatives(coordinates, by_cells, cells) for coordinates, by_cells in pairs]

    def _batches(self, changes: list[Array]) -> Iterator[tuple[Batch, Array, Array]]:
        """Each batch, with its A_k shaped (k, patterns, m, m) and E shaped (patterns, m, n, p + 1).

        `changes` holds each group's V_k, shaped (k, cells).
        """
        for batch in self.likelihood.batches:
            own = changes[batch.group]
            cells = self.likelihood.rows.entry_cells[batch.entries] - batch.group * own.shape[1]
            inverse = np.linalg.inv(self.factors[batch.entries])
            yield batch, inverse @ own[:, cells] @ inverse.swapaxes(1, 2), self.whitened[batch.rows]

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """E' A_k E, and the part of the covariance's information that each pattern adds.

        That part is tr(A_k B A_l), with B = r r' + X Phi X' - I / 2 summed over whitened subjects.
        Maximum likelihood has no term in Phi.
        """
        (groups, width), size = self.coordinates.shape, self.whitened.shape[1]
        products, traces = np.zeros((groups, width, size, size)), np.zeros((groups, width, width))
        root = block_diagonal(self._restricted_root, np.eye(1))
        for batch, a, e in self._batches([first for first, _ in self._derivatives]):
            patterns, m = e.shape[:2]
            products[batch.group] += _sandwiched(a, e)
            spread = (e @ root).reshape(patterns, m, -1)
            b = spread @ spread.swapaxes(1, 2) - 0.5 * batch.subjects[:, None, None] * np.eye(m)
            traces[batch.group] += (a @ b).reshape(width, -1) @ a.reshape(width, -1).T
        return products.reshape(groups * width, size, size), traces

    @cached_property
    def _mean_information(self) -> Array:
        return self.whitened[:, :-1].T @ self.whitened[:, :-1]

    @cached_property
    def _restricted_root(self) -> Array:
        """A root of Phi under REML. Under maximum likelihood it has no columns."""
        if self.ridge is None:
            return np.zeros((self.likelihood.size, 0))
        return inverse_root_or_nan(self._mean_information + np.diag(self.ridge))

    @property
    def p(self) -> Array:
        """The stack of P_k = X' V^-1 V_k V^-1 X."""
        return self._sums[0][:, :-1, :-1]

    def information(self) -> Array:
        """Minus the Hessian."""
        with np.errstate(all="ignore"):
            (products, traces), root = self._sums, self._restricted_root
            own = [x - second for x, (_, second) in zip(traces, self._derivatives, strict=True)]
            relative = (root.T @ self.p @ root).reshape(len(products), -1)
            covariance, cross = (
                block_diagonal(*own) - 0.5 * relative @ relative.T,
                products[:, -1, :-1],
            )
        return np.block([[self._mean_information, cross.T], [cross, covariance]])

    def second_order(self, theta_root: Array, curved: Array) -> Array:
        """The sums of W_kl Q_kl and of W_kl R_kl for `KenwardRoger`, given a root of W.

        `curved` is the sum of W_kl V_kl, shaped (groups, cells). The sums over W are taken within
        each pattern, so that no Q_kl is stored.
        """
        roots = theta_root.reshape(*self.coordinates.shape, -1)
        changes = [
            np.vstack([triangular_root(root).T @ first, own])
            for root, (first, _), own in zip(roots, self._derivatives, curved, strict=True)
        ]
        total = np.zeros((2, self.likelihood.size + 1, self.likelihood.size + 1))
        for _, a, e in self._batches(changes):
            total += _sandwiched(np.array([(a[:-1] @ a[:-1]).sum(axis=0), a[-1]]), e)
        return total[:, :-1, :-1]


def _sandwiched(a: Array, e: Array) -> Array:
    """The sum of E' A_k E over a batch, for each k."""
    patterns, m, _, size = e.shape
    return e.reshape(-1, size).T @ (a @ e.reshape(patterns, m, -1)).reshape(len(a), -1, size)
