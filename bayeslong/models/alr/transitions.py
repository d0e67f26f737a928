"""The transition model itself: the probability of each state, given the past and covariates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices, Mask
from bayeslong.families.logits import Logits, shared_logits
from bayeslong.models.alr.history import History
from bayeslong.models.alr.states import StateSpace

#: A combination of features counts as zero below this share of the size of its terms.
_ESTIMABILITY_TOLERANCE = 1e-8


@dataclass(frozen=True)
class VisitRegression:
    """The regression of one visit's state; the last regression also covers all later visits.

    The visits that a regression covers are what messages and the manual call a tier. Its features
    are a constant, the history's columns and the covariates.

    Attributes
    ----------
    first_visit
        The first visit that it covers, counting from 0.
    outcomes
        The states that it can give; for nominal logits, the reference comes first.
    parameter_index, signs
        Shaped (logits, features): the position of each coefficient among the parameters (-1 if it
        is fixed at zero), and the sign with which it enters.
    null_space
        Combinations of the features that are zero in every fitted row. For a new row in which one
        is not zero, the probabilities are not estimable.
    """

    first_visit: int
    outcomes: Indices
    parameter_index: Indices
    signs: Array
    null_space: Array

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "VisitRegression":
        """One of the ``"tiers"`` of `parameters.learn`, whose keys saved files share."""
        return cls(*(stored[key] for key in ("visit", "outcomes", "places", "signs", "blind")))

    def positions(self, codes: Indices) -> Indices:
        """Where each state is among the `outcomes`, or -1."""
        positions = np.full(max(codes.max(initial=0), self.outcomes.max()) + 1, -1)
        positions[self.outcomes] = np.arange(len(self.outcomes))
        return positions[codes]

    def coefficients(self, params: Array) -> Array:
        """Shaped (logits, features, ...), from `params` with the parameters on its first axis."""
        padded = np.concatenate([params, np.zeros((1, *params.shape[1:]))])
        return (padded[self.parameter_index].T * self.signs.T).T


@dataclass(frozen=True)
class Covariates:
    """The design matrix of some rows, without its intercept, and their offsets."""

    matrix: Array
    offset: Array

    def __getitem__(self, rows: Indices | slice) -> "Covariates":
        return Covariates(self.matrix[rows], self.offset[rows])


def features(history: History, visit: int, memory: Indices, matrix: Array) -> Array:
    """The design matrix of the regression that begins at `visit`, for rows with these memories."""
    size = len(memory) * (1 + len(history.columns(visit)) + matrix.shape[1])
    remedy = "Use fewer lags, states, terms or rows."
    enforce_limit("DESIGN_CELLS", size, "Rows times columns of a tier", remedy)
    return np.hstack([np.ones((len(memory), 1)), history.features(memory, visit), matrix])


@dataclass(frozen=True)
class TransitionBatch:
    """The `rows` that one regression covers. `offset` and `effects` have their logits' sign.

    Subjects' standardised `effects` enter as a covariate does. Their coefficient is the last
    parameter, which is their standard deviation.
    """

    regression: VisitRegression
    rows: Indices
    features: Array
    offset: Array
    effects: Array | None = None

    def logits(self, params: Array) -> Array:
        logits = self.regression.coefficients(params) @ self.features.T + self.offset
        return logits if self.effects is None else logits + params[-1] * self.effects

    def logit_jacobian(self, directions: Array) -> Array:
        """The logits' derivatives along each column of `directions`: (logits, rows, columns)."""
        fixed = self.features @ self.regression.coefficients(directions)
        return fixed if self.effects is None else fixed + np.outer(self.effects, directions[-1])


@dataclass(frozen=True)
class TransitionProcess:
    """The states, the history and the regressions of a model, apart from any data."""

    states: StateSpace
    history: History
    ordinal: bool
    regressions: list[VisitRegression]

    @property
    def logits(self) -> Logits:
        return shared_logits(self.ordinal)

    @cached_property
    def reference(self) -> int:
        """The code of the state against which binary and nominal logits are taken."""
        return next(int(x.outcomes[0]) for x in self.regressions if len(x.outcomes) > 1)

    @cached_property
    def possible(self) -> Mask:
        """The states that each visit can give, up to the first visit of the last regression."""
        possible = np.zeros((self.regressions[-1].first_visit + 1, len(self.states)), dtype=bool)
        for regression in self.regressions:
            possible[regression.first_visit, regression.outcomes] = True
        return possible

    def regression_numbers(self, visits: Indices) -> Indices:
        """Which regression covers each of `visits`; -1 for a visit that is not modelled."""
        return np.searchsorted([x.first_visit for x in self.regressions], visits, side="right") - 1

    def transitions(
        self, visits: Indices, memory: Indices, covariates: Covariates, effects: Array | None = None
    ) -> "Transitions":
        """The transitions of subjects who come to these modelled `visits` with these memories."""
        self.history.require(visits)
        numbers, sign, batches = self.regression_numbers(visits), self.logits.sign, []
        for number, regression in enumerate(self.regressions):
            if len(rows := np.flatnonzero(numbers == number)):
                subset, own = covariates[rows], None if effects is None else sign * effects[rows]
                matrix = features(self.history, regression.first_visit, memory[rows], subset.matrix)
                batches.append(TransitionBatch(regression, rows, matrix, sign * subset.offset, own))
        return Transitions(self, len(visits), batches)


@dataclass(frozen=True)
class Transitions:
    """The design of `size` transitions, in a batch for each regression."""

    process: TransitionProcess
    size: int
    batches: list[TransitionBatch]

    @property
    def informative_batches(self) -> Iterator[TransitionBatch]:
        """The batches whose regressions have several outcomes; the others have no parameters."""
        return (batch for batch in self.batches if len(batch.regression.outcomes) > 1)

    @cached_property
    def undetermined(self) -> Mask:
        """Whether a transition needs a coefficient that was dropped as aliased."""
        undetermined = np.zeros(self.size, dtype=bool)
        for batch in self.informative_batches:
            x, null_space = batch.features, batch.regression.null_space
            if null_space.shape[1]:
                rounding = _ESTIMABILITY_TOLERANCE * np.abs(x) @ np.abs(null_space)
                undetermined[batch.rows] = (np.abs(x @ null_space) > rounding).any(axis=1)
        return undetermined

    def _certain(self) -> Array:
        """Probabilities of one in the regressions that have a single outcome, and else zero."""
        probabilities = np.zeros((self.size, len(self.process.states)))
        for batch in self.batches:
            if len(batch.regression.outcomes) == 1:
                probabilities[batch.rows, batch.regression.outcomes[0]] = 1.0
        return probabilities

    def probabilities(self, params: Array) -> Array:
        """The probability of every state, shaped (size, states), at these parameters."""
        probabilities = self._certain()
        for batch in self.informative_batches:
            by_outcome = self.process.logits.probabilities(batch.logits(params))
            probabilities[batch.rows[:, None], batch.regression.outcomes] = by_outcome.T
        return probabilities

    def jacobians(self, directions: Array) -> list[Array]:
        """The `logit_jacobian` of each informative batch."""
        return [batch.logit_jacobian(directions) for batch in self.informative_batches]

    def scores(self, params: Array, jacobians: list[Array], width: int) -> tuple[Array, Array]:
        """The probabilities, and the derivatives of their logs, shaped (size, states, width)."""
        probabilities = self._certain()
        scores = np.zeros((*probabilities.shape, width))
        for batch, jacobian in zip(self.informative_batches, jacobians, strict=True):
            cells = batch.rows[None, :], batch.regression.outcomes[:, None]
            probabilities[cells], scores[cells] = self.process.logits.scores(
                batch.logits(params), jacobian
            )
        return probabilities, scores

    def draw(self, params: Array, rng: np.random.Generator) -> Indices:
        """The code of a random next state for each transition."""
        codes = np.empty(self.size, dtype=np.intp)
        for batch in self.batches:
            several = len(batch.regression.outcomes) > 1
            drawn = self.process.logits.draw(batch.logits(params), rng) if several else 0
            codes[batch.rows] = batch.regression.outcomes[drawn]
        return codes
