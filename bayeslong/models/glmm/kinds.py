"""The kinds of prediction, and the summaries of a fit, that a mixed model has like a GLM."""

from typing import Any, TypeVar

import numpy as np
from scipy import special

from bayeslong._checks import choose
from bayeslong._typing import Array
from bayeslong.errors import OptionError
from bayeslong.models.family_fit import FamilyFit
from bayeslong.models.family_model import FamilyModel
from bayeslong.results.estimate import Estimate

M = TypeVar("M", bound=FamilyModel)


class KindsModel(FamilyModel):
    def _kind(self, kind: str = "response", **unknown: Any) -> str:
        for name in unknown:
            raise OptionError(f"predict() has no option {name!r}.")
        choose("kind", kind, ("response", "count", "link", "conditional", "zero", "dispersion"))
        if kind in ("zero", "dispersion") and kind not in self._likelihood.parts:
            raise OptionError(f"kind={kind!r} does not apply: this model has no {kind} part.")
        return kind

    def _of_kind(self, estimate: Estimate, rows: Any, kind: str, given: dict[str, Array]) -> Array:
        if kind == "link":
            return given["mean"]
        if kind == "conditional":
            return self._likelihood.inverse_link(**given)
        if kind in ("zero", "dispersion"):
            return special.expit(given[kind]) if kind == "zero" else np.exp(given[kind])
        return self._likelihood.expectation(trials=rows.trials if kind == "count" else 1.0, **given)

    def _range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        kind = self._kind(**options)
        own = {"link": (-np.inf, np.inf), "zero": (0.0, 1.0), "dispersion": (0.0, np.inf)}
        low, high = own.get(kind) or super()._range(rows)
        return low, high * rows.trials if kind == "count" else high


class KindsFit(FamilyFit[M]):
    @property
    def deviance(self) -> float:
        weights = self.model._data.weights
        return float(np.sum(self._unit_deviances() * (1.0 if weights is None else weights)))

    @property
    def dispersion(self) -> float:
        return float(np.exp(self.params.get("dispersion~Intercept", -np.inf)))
