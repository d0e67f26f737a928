"""The uncertainty of predictions that include predicted effects.

Given the parameters, a fitted level's effects have their conditional covariance; and as the
coefficients move, the modes move against them (Kackar and Harville 1984; Booth and Hobert 1998).
The variances are taken as known in this.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.density import as_blocks
from bayeslong.random_effects.design import RandomEffectsDesign
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import ConditionalMode, ConditionalPrecision, ScaledDesign
from bayeslong.random_effects.rows import MixedRows


def _joined(mode: ConditionalMode, rows: MixedRows, scaled_columns: Array) -> ConditionalPrecision:
    """The precision of `mode`, in a design where `rows` follow the fitted ones with no weight."""
    design, factors = mode.precision.design, []
    fitted = design.random_design
    for factor, where, codes in zip(
        fitted.factors, fitted.slices, rows.fitted_levels.values(), strict=True
    ):
        scaled_columns[codes < 0, where] = 0.0
        columns = np.vstack([factor.columns, scaled_columns[:, where]])
        factors.append(replace(factor, codes=np.r_[factor.codes, codes.clip(0)], columns=columns))
    stacked = np.vstack([design.scaled_columns, scaled_columns])
    second = np.pad(as_blocks(mode.second_derivative), [(0, 0), (0, 0), (0, len(scaled_columns))])
    joined = ScaledDesign(RandomEffectsDesign(factors, len(stacked)), stacked)
    return ConditionalPrecision(joined, second)


def _roots(covariance: Array) -> Array:
    """A root of each row's block of a `covariance` that is shaped (K, K, rows)."""
    if len(covariance) == 1:
        return np.sqrt(covariance.clip(0))
    variances, axes = np.linalg.eigh(covariance.T)
    return np.moveaxis(axes * np.sqrt(variances.clip(0))[:, None], 0, -1)


class UncertainPredictors:
    """The predictors of `rows` as the parameters move from `estimate`.

    Attributes
    ----------
    names
        The K predictors that have effects.
    """

    def __init__(self, model: MixedModel, estimate: Estimate, rows: MixedRows) -> None:
        self.model, self.estimate, self.rows = model, estimate, rows
        self.names, count = ("mean", *model.effect_parts), len(rows.table)
        #: For each row, a root of the conditional covariance of what its fitted levels add.
        self._roots = np.zeros((len(self.names), len(self.names), count))
        self._effects_jacobian = None
        if not any((codes >= 0).any() for codes in rows.fitted_levels.values()):
            return
        marginal, point, mode = model.conditional_mode(estimate)
        precision, self.names = mode.precision, marginal.moving
        if rows.table is not model.rows.table:
            root = marginal.random_design.root(point[marginal.cholesky_entries])
            precision = _joined(mode, rows, rows.columns @ model.components.basis @ root)
        self._roots = _roots(as_blocks(precision.at_rows[1])[:, :, -count:])
        second, jacobians = marginal.second_derivatives(mode), model.location_jacobians(estimate)
        weighted = np.block(
            [[second[a, b][:, None] * x for b, (x, _) in jacobians.items()] for a in self.names]
        )
        moves = mode.precision.solve(mode.precision.design.rmatvec(np.ascontiguousarray(weighted)))
        row_moves = [precision.design.matvec(np.ascontiguousarray(x)) for x in moves.T]
        if row_moves:
            by_working = np.column_stack(row_moves).reshape(len(self.names), -1, len(row_moves))
            change = np.vstack([change for _, change in jacobians.values()])
            self._effects_jacobian = by_working[:, -count:] @ change

    @property
    def effects_sd(self) -> Array:
        """The conditional standard deviation of what fitted levels add to the mean's predictor."""
        return np.linalg.norm(self._roots[0], axis=0)

    def predictors(self, moved: Estimate, shifts: Any = 0.0) -> dict[str, Array]:
        """Each part's predictor at `moved`, with the effects moved by K standardised `shifts`.

        Those are shaped (K, 1) or (K, rows).
        """
        given = self.model.predictors(moved, self.rows)
        added = (self._roots * shifts).sum(axis=1)
        if self._effects_jacobian is not None:
            added += self._effects_jacobian @ (moved.finite - self.estimate.finite)
        return given | {name: given[name] + x for name, x in zip(self.names, added, strict=True)}

    def draw(self, moved: Estimate, rng: np.random.Generator) -> Array:
        """A new response for each row. Its margins are right, but not its correlations."""
        model, rows = self.model, self.rows
        given = self.predictors(moved, rng.standard_normal(self._roots.shape[1:]))
        root = model.components.root(model.variance_parameters(moved))
        return model.draw_at(rows, rows.with_drawn_effects(given, root, rng, new_only=True), rng)
