"""The logits of a categorical response: its log-probabilities, their scores, and draws.

With K outcomes, logits are shaped (K - 1, rows) and indicators of the outcome (K, rows). An
ordinal logit is that of P(Y <= k); a nominal one is log P(Y = k) / P(Y = first outcome).
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.engine.linker import Linked, link
from bayeslong.engine.newton import Evaluation, Objective, restricted
from bayeslong.engine.pointwise import Pointwise
from bayeslong.engine.predictors import PredictorObjective, weighted_gram
from bayeslong.families.links import LINKS, Link

#: The log of a ratio that is lost beside one. Far below it, derivatives would overflow.
_NEGLIGIBLE_LOG = -50.0


def indicators(outcomes: Indices | Array, count: int) -> Array:
    """One row of zeros and ones for each of `count` outcomes."""
    return (outcomes == np.arange(count)[:, None]).astype(float)


class CumulativeLogits:
    """Cumulative logits with proportional odds (McCullagh 1980), or another `link`'s like them."""

    #: The sign with which the linear predictor enters a logit.
    sign = -1.0

    def __init__(self, link: Link) -> None:
        self.link = link

    def log_interval(
        self, lower: Tensor, upper: Tensor, has_lower: Tensor, has_upper: Tensor
    ) -> Tensor:
        """log(F(upper) - F(lower)), where a limit that is absent is infinite."""
        link, both = self.link, has_lower * has_upper

        def log_share(log_ratio: Tensor) -> Tensor:
            return both * pt.log1mexp(both * pt.maximum(log_ratio, _NEGLIGIBLE_LOG) + (both - 1.0))

        if link.name == "probit":  # in whichever tail the interval lies, by symmetry
            reflect = both * (lower + upper > 0) + 1.0 - has_upper
            near = link.log_mean(pt.switch(reflect, -lower, upper))
            return near + log_share(link.log_mean(pt.switch(reflect, -upper, lower)) - near)
        width, survival = (
            log_share(lower - upper),
            has_lower * link.log_complement(has_lower * lower),
        )
        if link.name == "cloglog":  # the hazard within the interval is e^upper - e^lower
            return survival + has_upper * link.log_mean(upper + width)
        return survival + has_upper * link.log_mean(upper) + width

    @cached_property
    def _density(self) -> Pointwise:
        return Pointwise(self.log_interval, ("lower", "upper", "has_lower", "has_upper"))

    def logp(self, outcome: Tensor, logits: Tensor) -> Tensor:
        """The log-probability of each row's outcome."""
        lower, upper = (pt.sum(x * logits, axis=0) for x in (outcome[1:], outcome[:-1]))
        return self.log_interval(lower, upper, 1.0 - outcome[0], 1.0 - outcome[-1])

    def _for_each_outcome(self, logits: Array, derivatives: list[tuple[str, ...]]) -> list[Array]:
        """The listed derivatives of every outcome's log-probability, each shaped (K, rows)."""
        count, rows = len(logits) + 1, logits.shape[1]
        padded, outcome = (
            np.vstack([logits[:1], logits, logits[-1:]]),
            np.arange(count).repeat(rows),
        )
        results = self._density.derivatives(
            derivatives,
            lower=padded[:-1].ravel(),
            upper=padded[1:].ravel(),
            has_lower=outcome > 0,
            has_upper=outcome < count - 1,
        )
        return [x.reshape(count, rows) for x in results]

    def probabilities(self, logits: Array) -> Array:
        """The probability of every outcome, shaped (K, rows)."""
        return np.exp(self._for_each_outcome(logits, [()])[0])

    def scores(self, logits: Array, jacobian: Array) -> tuple[Array, Array]:
        """The probability of every outcome, and the derivatives of its log by the parameters.

        `jacobian` holds the derivatives of the logits, shaped (K - 1, rows, parameters). The
        scores are shaped (K, rows, parameters).
        """
        log_probabilities, lower, upper = self._for_each_outcome(
            logits, [(), ("lower",), ("upper",)]
        )
        scores = np.zeros((len(log_probabilities), *jacobian.shape[1:]))
        scores[:-1] = upper[:-1, :, None] * jacobian
        scores[1:] += lower[1:, :, None] * jacobian
        return np.exp(log_probabilities), scores

    def draw(self, logits: Array, rng: np.random.Generator) -> Indices:
        """One outcome for each row: the number of logits below a latent variable."""
        return (self.link.apply(rng.random(logits.shape[1:])) > logits).sum(axis=0)

    def start(self, counts: Indices | Array) -> Array:
        """The logits that give these counts."""
        return self.link.apply(np.cumsum(counts)[:-1] / counts.sum())

    def objective(
        self,
        outcomes: Indices,
        basis: Array,
        offset: Array,
        maps: Array,
        weights: Array | None = None,
    ) -> Objective:
        """The log-likelihood of a point whose logits are ``maps @ point @ basis.T + offset``.

        The first column of `basis` is constant, and the logits differ only in its coefficient.
        """
        outcome = indicators(outcomes, len(maps) + 1)
        bounds = {"lower": outcome[1:], "upper": outcome[:-1]}
        matrices = {x: np.hstack([y.T * basis[0, 0], basis[:, 1:]]) for x, y in bounds.items()}
        fixed = {"has_lower": 1.0 - outcome[0], "has_upper": 1.0 - outcome[-1]}
        offsets = dict.fromkeys(bounds, offset)
        by_bound = PredictorObjective(self._density, matrices, offsets, fixed, weights)
        directions = np.vstack([maps[:, 0], maps[0, 1:]] * 2)
        return restricted(by_bound, np.zeros(len(directions)), directions)


def _log_softmax(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The log-probabilities of the first outcome, and of the others."""
    largest = pt.maximum(disconnected_grad(pt.max(logits, axis=0)), 0.0)
    reference = -largest - pt.log(pt.exp(-largest) + pt.sum(pt.exp(logits - largest), axis=0))
    return reference, logits + reference


class BaselineLogits:
    """Baseline-category logits, of which the binary logit is the case of two outcomes.

    Its methods mean the same as those of `CumulativeLogits`, but each logit has its own slopes.
    """

    sign = 1.0

    def logp(self, outcome: Tensor, logits: Tensor) -> Tensor:
        reference, others = _log_softmax(logits)
        return outcome[0] * reference + pt.sum(outcome[1:] * others, axis=0)

    @cached_property
    def _log_probabilities(self) -> Linked:
        logits = pt.dmatrix("logits")
        return link([logits], _log_softmax(logits))

    @cached_property
    def value_and_score(self) -> Linked:
        """The log-likelihood and its gradient, of the outcomes' indicators and the logits."""
        outcome, logits = pt.dmatrices("outcome", "logits")
        value = self.logp(outcome, logits).sum()
        return link([outcome, logits], [value, pytensor.grad(value, logits)])

    def probabilities(self, logits: Array) -> Array:
        return np.exp(np.vstack(self._log_probabilities(logits)))

    def scores(self, logits: Array, jacobian: Array) -> tuple[Array, Array]:
        probabilities = self.probabilities(logits)
        mean = np.einsum("kn,knp->np", probabilities[1:], jacobian)
        return probabilities, np.concatenate([-mean[None], jacobian - mean])

    def draw(self, logits: Array, rng: np.random.Generator) -> Indices:
        below = np.cumsum(self.probabilities(logits), axis=0)[:-1]
        return (rng.random(logits.shape[1]) > below).sum(axis=0)

    def start(self, counts: Indices) -> Array:
        return np.log(counts[1:] / counts[0])

    def objective(
        self,
        outcomes: Indices,
        basis: Array,
        offset: Array,
        maps: Array,
        weights: Array | None = None,
    ) -> Objective:
        count, width = maps.shape[:2]
        by_logit = BaselineObjective(self, indicators(outcomes, count + 1), basis, offset, weights)
        return restricted(by_logit, np.zeros(count * width), maps.reshape(count * width, -1))


@dataclass(frozen=True)
class BaselineObjective:
    """The log-likelihood of baseline logits, each with its own coefficients on `basis`."""

    logits: BaselineLogits
    outcome: Array
    basis: Array
    offset: Any
    weights: Array | None = None

    def _logits_at(self, point: Array) -> Array:
        return point.reshape(len(self.outcome) - 1, -1) @ self.basis.T + self.offset

    def scores(self, point: Array) -> Array:
        """Each row's gradient, without its weight."""
        _, score = self.logits.value_and_score(self.outcome, self._logits_at(point))
        return np.hstack([self.basis * x[:, None] for x in score])

    def __call__(self, point: Array) -> Evaluation:
        basis, logits = self.basis, self._logits_at(point)
        weights = 1.0 if self.weights is None else self.weights
        value, score = self.logits.value_and_score(self.outcome * weights, logits)

        def information() -> Array:
            p, count, width = self.logits.probabilities(logits), len(logits), basis.shape[1]
            matrix = np.empty((count, width, count, width))
            for j, k in zip(*np.triu_indices(count), strict=True):
                # Summing the other probabilities keeps 1 - p accurate under separation.
                factor = np.delete(p, j + 1, axis=0).sum(axis=0) if j == k else -p[k + 1]
                block = weighted_gram(basis, weights * p[j + 1] * factor, basis)
                matrix[j, :, k] = matrix[k, :, j] = block
            return matrix.reshape(len(point), len(point))

        return Evaluation(float(value), (score @ basis).ravel(), information)


Logits = CumulativeLogits | BaselineLogits

#: The one instance of each kind, so that its linked functions are made once.
cumulative_logits, baseline_logits = cache(CumulativeLogits), cache(BaselineLogits)


def shared_logits(ordinal: bool) -> Logits:
    """Cumulative or baseline logits."""
    return cumulative_logits(LINKS["logit"]) if ordinal else baseline_logits()
