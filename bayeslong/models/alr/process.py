"""A transition model apart from any data: from a visit, a memory and covariates to what follows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslong import limits
from bayeslong._typing import Array, Indices, Mask
from bayeslong.models.alr.history import History
from bayeslong.models.alr.logits import Logit, shared_logit
from bayeslong.models.alr.states import States


@dataclass(frozen=True)
class Tier:
    """The regression of one visit, or for the last tier of that visit and all later ones.

    Its features are a constant, the history's columns and the covariates.

    Attributes
    ----------
    visit
        Its first visit, counting from 0.
    outcomes
        The states that it can give; for nominal logits, the reference comes first.
    places, signs
        Shaped (logits, features): the parameter that is each coefficient (-1 for none), and the
        sign with which it enters.
    blind
        Combinations of the features that are zero in every fitted row. Where one is not, the
        data do not determine the probabilities.
    """

    visit: int
    outcomes: Indices
    places: Indices
    signs: Array
    blind: Array

    def coefficients(self, values: Array) -> Array:
        """Shaped (logits, features, ...), from `values` with the parameters on its first axis."""
        padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
        return (padded[self.places].T * self.signs.T).T


@dataclass(frozen=True)
class Covariates:
    """The design matrix of some rows, without its intercept, and their offsets."""

    matrix: Array
    offset: Array

    def __getitem__(self, rows: Indices) -> "Covariates":
        return Covariates(self.matrix[rows], self.offset[rows])


def tier_numbers(firsts: list[int], visits: Indices) -> Indices:
    """The tier of each visit, given the first visit of each tier; -1 if it is not modelled."""
    return np.searchsorted(firsts, visits, side="right") - 1


def features(history: History, visit: int, memory: Indices, matrix: Array) -> Array:
    """The features of rows in the tier that begins at `visit`."""
    size = len(memory) * (1 + len(history.columns(visit)) + matrix.shape[1])
    remedy = "Use fewer lags, states, terms or rows."
    limits._enforce("DESIGN_CELLS", size, "Rows times columns of a tier", remedy)
    return np.hstack([np.ones((len(memory), 1)), history.features(memory, visit), matrix])


@dataclass(frozen=True)
class Batch:
    """The `rows` that one tier governs. `offset` has the sign with which it enters the logits."""

    tier: Tier
    rows: Indices
    features: Array
    offset: Array

    def logits(self, values: Array) -> Array:
        return self.tier.coefficients(values) @ self.features.T + self.offset

    def moves(self, directions: Array) -> Array:
        """The slopes of the logits along columns of parameters: (logits, rows, columns)."""
        return self.features @ self.tier.coefficients(directions)


@dataclass(frozen=True)
class Process:
    """The states, the history and the tiers of a model."""

    states: States
    history: History
    ordinal: bool
    tiers: list[Tier]

    @property
    def logit(self) -> Logit:
        return shared_logit(self.ordinal)

    def steps(self, visits: Indices, memory: Indices, covariates: Covariates) -> "Steps":
        """The situations of subjects who come to modelled `visits` with these memories."""
        self.history.require(visits)
        numbers, batches = tier_numbers([tier.visit for tier in self.tiers], visits), []
        for number, tier in enumerate(self.tiers):
            if len(rows := np.flatnonzero(numbers == number)):
                own = covariates[rows]
                matrix = features(self.history, tier.visit, memory[rows], own.matrix)
                batches.append(Batch(tier, rows, matrix, self.logit.sign * own.offset))
        return Steps(self, len(visits), batches)


@dataclass(frozen=True)
class Steps:
    """`size` situations, each of which a next state follows."""

    process: Process
    size: int
    batches: list[Batch]

    @property
    def open(self) -> Iterator[Batch]:
        """The batches whose tiers have more than one outcome."""
        return (batch for batch in self.batches if len(batch.tier.outcomes) > 1)

    @cached_property
    def undetermined(self) -> Mask:
        """Whether a situation needs a coefficient that the fitted rows could not give."""
        found = np.zeros(self.size, dtype=bool)
        for batch in self.open:
            x, blind = batch.features, batch.tier.blind
            if blind.shape[1]:
                found[batch.rows] = (np.abs(x @ blind) > 1e-8 * np.abs(x) @ np.abs(blind)).any(1)
        return found

    def _certain(self) -> Array:
        found = np.zeros((self.size, len(self.process.states)))
        for batch in self.batches:
            if len(batch.tier.outcomes) == 1:
                found[batch.rows, batch.tier.outcomes[0]] = 1.0
        return found

    def probabilities(self, values: Array) -> Array:
        """Those of every state, shaped (size, states), at these parameters."""
        found = self._certain()
        for batch in self.open:
            own = self.process.logit.probabilities(batch.logits(values))
            found[batch.rows[:, None], batch.tier.outcomes] = own.T
        return found

    def scores(self, values: Array, moves: list[Array]) -> tuple[Array, Array]:
        """The probabilities, and the slopes of their logs, given each open batch's `moves`."""
        found = self._certain()
        slopes = np.zeros((*found.shape, len(values)))
        for batch, move in zip(self.open, moves, strict=True):
            place = batch.rows[None, :], batch.tier.outcomes[:, None]
            found[place], slopes[place] = self.process.logit.scores(batch.logits(values), move)
        return found, slopes

    def draw(self, values: Array, rng: np.random.Generator) -> Indices:
        """The code of a random next state in each situation."""
        codes = np.empty(self.size, dtype=np.intp)
        for batch in self.batches:
            several = len(batch.tier.outcomes) > 1
            drawn = self.process.logit.draw(batch.logits(values), rng) if several else 0
            codes[batch.rows] = batch.tier.outcomes[drawn]
        return codes
