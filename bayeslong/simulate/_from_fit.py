"""A fitted model as the generator of a study."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslong.inference.estimate import Estimate
from bayeslong.results.fit import Fit


@dataclass(frozen=True)
class FitGenerator:
    """Draws new responses for a fit's rows, with `changes` to the values of some parameters."""

    fit: Fit

    def truth(self, changes: Mapping[str, float]) -> dict[str, float]:
        return self.fit.params.to_dict() | dict(changes)

    def _true_estimate(self, changes: Mapping[str, float]) -> Estimate:
        return self.fit.estimate.at(np.array([*self.truth(changes).values()]))

    def data(self, rng: np.random.Generator, changes: Mapping[str, float]) -> pd.DataFrame:
        """A simulated data set, for the user's own analysis."""
        return self.fit.model.simulated_frame(self._true_estimate(changes), rng)

    def refit(self, rng: np.random.Generator, changes: Mapping[str, float]) -> Fit:
        """The same model, fitted to simulated responses."""
        model, estimate = self.fit.model, self._true_estimate(changes)
        y = model.draw_responses(estimate, model.rows, rng)
        return type(self.fit)(model.with_response(y), model.refit(estimate, y))
