"""A model that is fitted only if a test needs it."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

from bayeslong._typing import Array
from bayeslong.errors import BayeslongWarning, DataWarning, EstimationError
from bayeslong.gof.score.efficient import NullScores


class Unconverged(EstimationError):
    """The fit of `candidate` did not converge."""

    candidate: "Candidate"


class Candidate:
    """A model, with its fit and its scores once they have been asked for.

    Attributes
    ----------
    options
        The arguments of its ``fit()``.
    warnings
        The message and class of each warning from fitting, to be given if this model is chosen.
    """

    def __init__(self, model: Any, options: Mapping[str, Any] | None = None) -> None:
        self.model, self.options = model, dict(options or {})
        self.warnings: list[tuple[str, type[Warning]]] = []
        self._fit: Any = None
        self._scores: dict[frozenset[str], NullScores] = {}

    @classmethod
    def of(cls, fit: Any) -> "Candidate":
        """The candidate of an existing fit, converged or not."""
        candidate = cls(fit.model, fit.estimate.options)
        candidate._fit = fit
        return candidate

    @classmethod
    def rebuilt(
        cls, model: Any, changes: Mapping[str, Any], options: Mapping[str, Any] | None = None
    ) -> "Candidate":
        """`model` with `changes` and no priors. It does not repeat warnings about the rows."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            return cls(model.rebuilt(**changes, priors=None), options)

    @property
    def fit(self) -> Any:
        """The fit. One that is made here and does not converge is an error."""
        if self._fit is None:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", BayeslongWarning)
                fit = self.model.fit(**self.options)
            if not fit.converged:
                error = Unconverged(
                    f"The fit of {self.model.formula!r} did not converge: {fit.estimate.reason}."
                )
                error.candidate = self
                raise error
            self._fit, self.warnings = fit, [(str(x.message), x.category) for x in caught]
        return self._fit

    def scores(self, added: Collection[str] = ()) -> NullScores:
        """The scores of independent rows, for a test against a model with the `added` parts."""
        if (key := frozenset(added)) not in self._scores:
            self._scores[key] = NullScores(self.model, self.fit.estimate, added)
        return self._scores[key]


class BootstrapCandidate(Candidate):
    """The model of the fit `original`, to be refitted to the responses `y`."""

    def __init__(self, original: Any, y: Array) -> None:
        super().__init__(original.model.with_response(y), original.estimate.options)
        self._original, self._y = original, y

    @property
    def fit(self) -> Any:
        if self.model.nesting.refits_afresh:
            return super().fit
        if self._fit is None:
            original = self._original
            self._fit = type(original)(self.model, original.model.refit(original.estimate, self._y))
        return self._fit
