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
from bayeslong.random_effects.design import RandomEffectsDesign
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import ConditionalPrecision, ScaledDesign
from bayeslong.random_effects.rows import MixedRows


class UncertainPredictors:
    """The predictors of `rows` as the parameters move from `estimate`.

    Attributes
    ----------
    effects_sd
        The conditional standard deviation of what the fitted levels add to each row's predictor.
    """

    def __init__(self, model: MixedModel, estimate: Estimate, rows: MixedRows) -> None:
        self.model, self.estimate, self.rows = model, estimate, rows
        self.effects_sd, self._effects_jacobian = np.zeros(len(rows.table)), None
        if not any((codes >= 0).any() for codes in rows.fitted_levels.values()):
            return
        marginal, point, mode = model.conditional_mode(estimate)
        design, curvature, fitted = mode.precision.design, mode.precision, model.rows
        first = 0 if rows.table is fitted.table else len(fitted.table)
        if first:  # the new rows join the fitted ones, with no weight
            random_design = marginal.random_design
            scaled_columns = (
                rows.columns
                @ model.components.basis
                @ random_design.root(point[marginal.cholesky_entries])
            )
            factors = []
            for factor, where, codes in zip(
                random_design.factors,
                random_design.slices,
                rows.fitted_levels.values(),
                strict=True,
            ):
                scaled_columns[codes < 0, where] = 0.0
                columns = np.vstack([factor.columns, scaled_columns[:, where]])
                factors.append(
                    replace(factor, codes=np.r_[factor.codes, codes.clip(0)], columns=columns)
                )
            design = ScaledDesign(
                RandomEffectsDesign(factors, first + len(scaled_columns)),
                np.vstack([design.scaled_columns, scaled_columns]),
            )
            curvature = ConditionalPrecision(design, np.r_[mode.second_derivative, self.effects_sd])
        self.effects_sd = np.sqrt(curvature.at_rows[1][first:].clip(0))
        mean_columns, change = model.mean_jacobian(estimate)
        weighted = np.multiply(mean_columns, mode.second_derivative[:, None], order="C")
        moves = mode.precision.solve(mode.precision.design.rmatvec(weighted))
        row_moves = [design.matvec(np.ascontiguousarray(x))[first:] for x in moves.T]
        if row_moves:
            self._effects_jacobian = np.column_stack(row_moves) @ change

    def predictors(self, moved: Estimate, shift: Any = 0.0) -> dict[str, Array]:
        """Each part's predictor at `moved`, with `shift` times `effects_sd` added."""
        given = self.model.predictors(moved, self.rows)
        mean = given["mean"] + shift * self.effects_sd
        if self._effects_jacobian is not None:
            mean = mean + self._effects_jacobian @ (moved.finite - self.estimate.finite)
        return given | {"mean": mean}

    def draw(self, moved: Estimate, rng: np.random.Generator) -> Array:
        """A new response for each row. Its margins are right, but not its correlations."""
        model, rows = self.model, self.rows
        given = self.predictors(moved, rng.standard_normal(len(self.effects_sd)))
        root = model.components.root(model.variance_parameters(moved))
        given["mean"] = given["mean"] + rows.draw_effects(root, rng, new_only=True)
        return model.draw_at(rows, given, rng)
