"""The distribution of the next state, given its logits.

With K outcomes, logits are shaped (K - 1, rows) and indicators of the outcome (K, rows). An
ordinal logit is that of P(Y <= k); a nominal one is log P(Y = k) / P(Y = first outcome).
"""

from functools import cache, cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.engine.linker import Linked, link
from bayeslong.engine.newton import Evaluation, Objective, restricted
from bayeslong.engine.pointwise import Pointwise
from bayeslong.engine.predictors import PredictorObjective, weighted_gram


def indicators(outcomes: Indices, count: int) -> Array:
    return (outcomes == np.arange(count)[:, None]).astype(float)


def _between(lower: Tensor, upper: Tensor, has_lower: Tensor, has_upper: Tensor) -> Tensor:
    """log(expit(upper) - expit(lower)), where a limit that is absent is infinite."""
    both = has_lower * has_upper
    gap = both * (lower - upper) + (both - 1.0)
    return (
        both * pt.log1mexp(gap) - has_upper * pt.softplus(-upper) - has_lower * pt.softplus(lower)
    )


class Ordinal:
    """Cumulative logits with proportional odds (McCullagh 1980)."""

    #: The sign with which the linear predictor enters a logit.
    sign = -1.0

    @cached_property
    def _density(self) -> Pointwise:
        return Pointwise(_between, ("lower", "upper", "has_lower", "has_upper"))

    def logp(self, outcome: Tensor, logits: Tensor) -> Tensor:
        """The log-probability of each row's outcome."""
        lower, upper = (pt.sum(x * logits, axis=0) for x in (outcome[1:], outcome[:-1]))
        return _between(lower, upper, 1.0 - outcome[0], 1.0 - outcome[-1])

    def _every(self, logits: Array, derivatives: list[tuple[str, ...]]) -> list[Array]:
        count, rows = len(logits) + 1, logits.shape[1]
        padded, place = np.vstack([logits[:1], logits, logits[-1:]]), np.arange(count).repeat(rows)
        found = self._density.derivatives(
            derivatives,
            lower=padded[:-1].ravel(),
            upper=padded[1:].ravel(),
            has_lower=place > 0,
            has_upper=place < count - 1,
        )
        return [x.reshape(count, rows) for x in found]

    def probabilities(self, logits: Array) -> Array:
        """Those of every outcome, shaped (K, rows)."""
        return np.exp(self._every(logits, [()])[0])

    def scores(self, logits: Array, moves: Array) -> tuple[Array, Array]:
        """The probabilities, and the slopes of their logs when logits have the slopes `moves`."""
        logs, lower, upper = self._every(logits, [(), ("lower",), ("upper",)])
        slopes = np.zeros((len(logs), *moves.shape[1:]))
        slopes[:-1] = upper[:-1, :, None] * moves
        slopes[1:] += lower[1:, :, None] * moves
        return np.exp(logs), slopes

    def draw(self, logits: Array, rng: np.random.Generator) -> Indices:
        return (rng.logistic(size=logits.shape[1]) > logits).sum(axis=0)

    def start(self, counts: Indices) -> Array:
        """The logits that give these counts."""
        below = np.cumsum(counts)[:-1]
        return np.log(below / (counts.sum() - below))

    def objective(self, outcomes: Indices, basis: Array, offset: Array, maps: Array) -> Objective:
        """The log-likelihood of a point whose logits are ``maps @ point @ basis.T + offset``.

        The first column of `basis` is constant, and the logits differ only in its coefficient.
        """
        outcome = indicators(outcomes, len(maps) + 1)
        sides = {"lower": outcome[1:], "upper": outcome[:-1]}
        matrices = {x: np.hstack([y.T * basis[0, 0], basis[:, 1:]]) for x, y in sides.items()}
        fixed = {"has_lower": 1.0 - outcome[0], "has_upper": 1.0 - outcome[-1]}
        own = PredictorObjective(self._density, matrices, dict.fromkeys(sides, offset), fixed)
        directions = np.vstack([maps[:, 0], maps[0, 1:]] * 2)
        return restricted(own, np.zeros(len(directions)), directions)


def _log_softmax(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The log-probabilities of the first outcome, and of the others."""
    top = pt.maximum(disconnected_grad(pt.max(logits, axis=0)), 0.0)
    first = -top - pt.log(pt.exp(-top) + pt.sum(pt.exp(logits - top), axis=0))
    return first, logits + first


class Nominal:
    """Baseline-category logits, of which the binary logit is the case of two outcomes."""

    sign = 1.0

    def logp(self, outcome: Tensor, logits: Tensor) -> Tensor:
        first, others = _log_softmax(logits)
        return outcome[0] * first + pt.sum(outcome[1:] * others, axis=0)

    @cached_property
    def _logs(self) -> Linked:
        logits = pt.dmatrix("logits")
        return link([logits], _log_softmax(logits))

    @cached_property
    def _score(self) -> Linked:
        outcome, logits = pt.dmatrices("outcome", "logits")
        value = self.logp(outcome, logits).sum()
        return link([outcome, logits], [value, pytensor.grad(value, logits)])

    def probabilities(self, logits: Array) -> Array:
        return np.exp(np.vstack(self._logs(logits)))

    def scores(self, logits: Array, moves: Array) -> tuple[Array, Array]:
        probabilities = self.probabilities(logits)
        mean = np.einsum("kn,knp->np", probabilities[1:], moves)
        return probabilities, np.concatenate([-mean[None], moves - mean])

    def draw(self, logits: Array, rng: np.random.Generator) -> Indices:
        below = np.cumsum(self.probabilities(logits), axis=0)[:-1]
        return (rng.random(logits.shape[1]) > below).sum(axis=0)

    def start(self, counts: Indices) -> Array:
        return np.log(counts[1:] / counts[0])

    def objective(self, outcomes: Indices, basis: Array, offset: Array, maps: Array) -> Objective:
        count, width = maps.shape[:2]
        outcome = indicators(outcomes, count + 1)

        def evaluate(point: Array) -> Evaluation:
            logits = point.reshape(count, width) @ basis.T + offset
            value, slopes = self._score(outcome, logits)

            def information() -> Array:
                p, matrix = self.probabilities(logits), np.empty((count, width, count, width))
                for j, k in zip(*np.triu_indices(count), strict=True):
                    # Summing the other probabilities keeps 1 - p accurate under separation.
                    rest = np.delete(p, j + 1, axis=0).sum(axis=0) if j == k else -p[k + 1]
                    matrix[j, :, k] = matrix[k, :, j] = weighted_gram(basis, p[j + 1] * rest, basis)
                return matrix.reshape(len(point), len(point))

            return Evaluation(float(value), (slopes @ basis).ravel(), information)

        return restricted(evaluate, np.zeros(count * width), maps.reshape(count * width, -1))


Logit = Ordinal | Nominal


@cache
def shared_logit(ordinal: bool) -> Logit:
    """The one instance of a kind, so that its linked functions are made once."""
    return Ordinal() if ordinal else Nominal()
