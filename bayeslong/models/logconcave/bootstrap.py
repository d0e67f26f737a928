"""Studentised bootstrap intervals, from responses simulated under a smoothed fit.

A fit to few rows is overfitted: its variance is too small, its coefficients are too large, and its
density ends at the extreme responses. Responses drawn from the fit itself would have those faults
as their truth. So they are drawn from the fitted density convolved with a normal one, as in the
smoothed log-concave estimate of Dümbgen and Rufibach (2009).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._options import enforce_limit
from bayeslong._typing import Array
from bayeslong.engine.resample import resample
from bayeslong.inference.estimate import Estimate
from bayeslong.models.logconcave.inference import overfitted_share
from bayeslong.models.logconcave.tilts import TiltRows

if TYPE_CHECKING:
    from bayeslong.models.logconcave.model import LogConcaveGLM

#: From an estimate to some quantities and their standard errors.
Quantities = Callable[[Estimate], tuple[Array, Array]]


@dataclass(frozen=True)
class SmoothedFit:
    """The density of `estimate`, convolved with a normal one of this `variance`.

    That is still a log-concave GLM. Under the tilt eta, its standardised response is that of
    `estimate` plus an independent normal with mean ``eta * variance``.
    """

    model: "LogConcaveGLM"
    estimate: Estimate
    variance: float

    @classmethod
    def of(cls, model: "LogConcaveGLM", estimate: Estimate) -> "SmoothedFit":
        """With the lost variance restored, and the coefficients shrunk to keep the mean's slope."""
        share = overfitted_share(model, estimate)
        fitted = model.distribution(estimate, model.rows).variance.mean() / model.scale**2
        shrunk = replace(estimate, values=(1 - share) * estimate.values)
        return cls(model, shrunk, float(fitted * share / (1 - share)))

    def _shift(self, rows: TiltRows) -> Array:
        return self.model.scale * self.variance * rows.eta(self.estimate.values)

    def mean(self, rows: TiltRows) -> Array:
        return self.model.predict_rows(self.estimate, rows) + self._shift(rows)

    def effects(self) -> Array:
        added = self.model.scale**2 * self.variance * self.estimate.values
        return self.model.average_effects(self.estimate)[:, 0] + added

    def draw(self, rows: TiltRows, rng: np.random.Generator) -> Array:
        noise = rng.normal(self._shift(rows), self.model.scale * np.sqrt(self.variance))
        return self.model.draw_responses(self.estimate, rows, rng) + noise


def _refit(
    truth: SmoothedFit, estimate: Estimate, rng: np.random.Generator
) -> tuple[Estimate, int]:
    """A refit, and a seed for the new responses that it is to predict."""
    model = truth.model
    return model.refit(estimate, truth.draw(model.rows, rng)), int(rng.integers(2**63))


class Bootstrap:
    """Refits to responses from the `SmoothedFit`. `resampling` holds the arguments of `resample`.

    Each method gives a row for each refit: the estimate, less its standard error times that refit's
    t statistic. Their percentiles are the bootstrap-t limits (Efron and Tibshirani 1993). Plain
    percentiles of the refits would double the bias.
    """

    def __init__(self, model: "LogConcaveGLM", estimate: Estimate, **resampling: Any) -> None:
        self.model, self.estimate, self._truth = model, estimate, SmoothedFit.of(model, estimate)
        resampled = resample(partial(_refit, self._truth, estimate), **resampling)
        self._refits, self._seeds = zip(*resampled.values, strict=True)

    def _studentised(self, quantities: Quantities, truth: Any) -> Array:
        value, se = quantities(self.estimate)
        values, errors = np.swapaxes([quantities(refit) for refit in self._refits], 0, 1)
        ratios = np.divide(se, errors, out=np.ones_like(errors), where=errors > 0)
        return value - ratios * (values - truth)

    def _require_room(self, rows: TiltRows) -> None:
        cells = len(self._refits) * len(rows.matrix)
        enforce_limit("DRAW_CELLS", cells, "Replicates times rows", "Give fewer rows as new=.")

    def combinations(self, matrix: Array) -> Array:
        """For `matrix` times the coefficients."""
        return self._studentised(
            lambda x: (matrix @ x.values, np.linalg.norm(matrix @ x.root, axis=1)),
            matrix @ self._truth.estimate.values,
        )

    def effects(self) -> Array:
        """For each column's average effect on the mean."""
        return self._studentised(
            lambda x: tuple(self.model.average_effects(x).T), self._truth.effects()
        )

    def means(self, rows: TiltRows) -> Array:
        """For the mean of each of `rows`."""
        self._require_room(rows)
        model = self.model
        return self._studentised(
            lambda x: (model.predict_rows(x, rows), model.mean_errors(x, rows)),
            self._truth.mean(rows),
        )

    def responses(self, rows: TiltRows) -> Array:
        """For a new response at each of `rows`."""
        self._require_room(rows)

        def prediction(estimate: Estimate) -> tuple[Array, Array]:
            fitted = self.model.distribution(estimate, rows)
            errors = self.model.mean_errors(estimate, rows)
            return fitted.mean, np.sqrt(fitted.variance + errors**2)

        new = [self._truth.draw(rows, np.random.default_rng(seed)) for seed in self._seeds]
        return self._studentised(prediction, np.array(new))
