"""Whether one transition model is a special case of another.

Names do not tell: a coefficient of one lag covers visits that a model of two lags splits between
regressions. So the logits themselves are compared, on the fitted rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from bayeslong._typing import Array, Indices, Mask
from bayeslong.core.embedding import Embedding, not_nested
from bayeslong.core.nesting import Nesting
from bayeslong.engine.newton import Evaluation
from bayeslong.engine.pointwise import row_blocks
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.alr.series import count_before, unique_rows
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import Transitions
from bayeslong.random_effects.nesting import quadrature_doubts, usable_information
from bayeslong.random_effects.optimization import observed_information

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR

_NOT_NESTED = (
    "Ordinal logits are not a special case of nominal ones with these terms, so the chi-square "
    "p-value is only a guide: it tends to be too large, and the statistic can be negative. Prefer "
    "bl.compare, or the test of proportional odds in the ordinal fit's check()."
)
_BOUNDARY = (
    "A tier of the larger model never sees some state, whose probability there is on its boundary "
    "and counts no parameters. So the degrees of freedom are too few, and the p-value too small."
)

#: The logits' derivatives are formed this many numbers at a time, to bound the memory.
_BLOCK_CELLS = 2_000_000
#: Eigenvalues of the Gram matrix below this share of the largest are rounding error.
_RANK_TOLERANCE = 1e-12
#: A logit is reproduced if its residual sum of squares is below this share of its own.
_RELATIVE_RESIDUAL = 1e-8
#: A mean square of logits below this counts as zero.
_ZERO_MEAN_SQUARE = 1e-12


def _logits(model: "ALR", transitions: Transitions, labels: list[object]) -> tuple[Array, Mask]:
    """The logits' derivatives by the working coordinates, then their offset; and which exist.

    An ordinal logit, with its sign reversed, is listed under the state just above its cutpoint.
    """
    directions, order = model.layout.transform, np.array([labels.index(x) for x in model.states])
    logits = np.zeros((transitions.size, len(labels), len(directions) + 1))
    present = np.zeros(logits.shape[:2], dtype=bool)
    for batch in transitions.batches:
        rows, states = batch.rows[None, :], order[batch.regression.outcomes, None]
        logits[rows, states[1:], :-1] = transitions.process.logits.sign * batch.logit_jacobian(
            directions
        )
        logits[rows, states[1:], -1] = transitions.process.logits.sign * batch.offset
        present[rows, states] = True
    return logits, present


def _completions(model: "ALR", depth: float) -> Iterator[Indices]:
    """The series' states, with the missed ones filled in enough ways to span all their logits.

    A logit is linear in the indicators of the last `depth` states, so it is enough to change one of
    those at a time.
    """
    series, possible, states = model.rows.series, model.process.possible, model.state_space
    missed, codes = np.flatnonzero(series.codes == UNKNOWN), series.codes.copy()
    allowed = (
        possible[series.panel.visits[missed].clip(max=len(possible) - 1)] & ~states.absorbs[:-1]
    )
    codes[missed] = allowed.argmax(axis=1)
    yield codes
    turns = count_before(series.panel, series.codes == UNKNOWN)[missed] % depth
    for turn, state in product(np.unique(turns), states.transient[1:]):
        changed = codes.copy()
        changed[missed[(turns == turn) & allowed[:, state]]] = state
        yield changed


def _blocks(model: "ALR", codes: Indices, size: int) -> Iterator[Transitions]:
    """The transitions of the rows at risk, `size` at a time, if the series had these states."""
    rows, panel = model.rows, model.rows.series.panel
    visits, memory = panel.visits[rows.rows], model.history.recall(panel, codes, rows.rows)
    for block in row_blocks(len(visits), size):
        yield model.process.transitions(visits[block], memory[block], rows.covariates[block])


def _inner_products(smaller: "ALR", larger: "ALR") -> tuple[Array, bool]:
    """The Gram matrix of both models' logit derivatives and of the difference of their offsets.

    The second result says whether the two models allow the same states at every visit.
    """
    size = len(smaller.layout.names) + len(larger.layout.names) + 1
    gram, same = np.zeros((size, size)), True
    rows = max(_BLOCK_CELLS // (size * len(larger.states)), 1)
    recoded = np.array([smaller.states.index(state) for state in larger.states])
    pairs = (
        zip(_blocks(larger, codes, rows), _blocks(smaller, recoded[codes], rows), strict=True)
        for codes in _completions(larger, max(smaller.history.depth, larger.history.depth))
    )
    for of_larger, of_smaller in chain.from_iterable(pairs):
        ours, present = _logits(larger, of_larger, larger.states)
        theirs, present_in_smaller = _logits(smaller, of_smaller, larger.states)
        same &= np.array_equal(present, present_in_smaller)
        theirs[..., -1] -= ours[..., -1]
        both = np.concatenate([ours[..., :-1], theirs], axis=2) * present[..., None]
        both -= both.sum(axis=1, keepdims=True) / present.sum(axis=1)[:, None, None]
        gram += both[present].T @ both[present]
    return gram, same


def _saturated(model: "ALR") -> bool:
    """Whether the model can give any probabilities to each pattern of features that occurs."""
    batches = model.rows.on_grid().transitions.informative_batches
    free = sum(len(unique_rows(x.features)[0]) * (len(x.regression.outcomes) - 1) for x in batches)
    return len(model.layout.names) >= free


def _embedding(smaller: "ALR", larger: "ALR") -> Embedding:
    """It has no subspace where no linear map of parameters gives the smaller model's logits."""
    ours, theirs = larger.rows, smaller.rows
    same_rows = np.array_equal(ours.modelled, theirs.modelled) and np.array_equal(
        larger.state_space.values[ours.codes], smaller.state_space.values[theirs.codes]
    )
    same_rows = same_rows and np.array_equal(ours.rows, theirs.rows)
    if not same_rows or set(larger.states) != set(smaller.states):
        raise OptionError(
            "These models do not describe the same visits of the same subjects. Fit both to one "
            "table, with the same subject, time, absorbing and first_visit."
        )
    several = len(larger.states) > 2
    ordinal = [several and model.process.ordinal for model in (smaller, larger)]
    if all(ordinal) and smaller.states != larger.states:
        raise OptionError("These ordinal models order their states differently. Use bl.compare.")
    gram, same_outcomes = _inner_products(smaller, larger)
    size = len(larger.layout.names)
    working = np.linalg.lstsq(gram[:size, :size], gram[:size, size:], rcond=_RANK_TOLERANCE)[0]
    squared_lengths = np.diag(gram)[size:]
    residuals = squared_lengths - (gram[:size, size:] * working).sum(axis=0)
    if (residuals > _RELATIVE_RESIDUAL * squared_lengths + _ZERO_MEAN_SQUARE * larger.nobs).any():
        raise OptionError(
            "These models are not nested: the second cannot reproduce the logits of the first. It "
            "needs all of the first's terms and lags, and may share slopes, or be ordinal, only if "
            "the first does. Give the smaller model first, or rank them with bl.compare."
        )
    if not same_outcomes:
        return Embedding(None, caveat=_BOUNDARY)
    if ordinal[0] != ordinal[1]:
        constant = not smaller.learned["parameters"]["names"] and not squared_lengths[-1]
        nested = ordinal[1] or constant or _saturated(larger)
        return Embedding(None, caveat="" if nested else _NOT_NESTED)
    if squared_lengths[-1] > _ZERO_MEAN_SQUARE * larger.nobs:
        return Embedding(None)
    inverse = np.linalg.inv(smaller.layout.transform)
    matrix = larger.layout.transform @ working[:, :-1] @ inverse
    return Embedding.of_linear_map(matrix, smaller.layout, larger.layout)


class ALRNesting(Nesting["ALR"]):
    """A transition model contains those whose logits it can reproduce."""

    def embedding(self, smaller: Any) -> Embedding:
        if not isinstance(smaller, type(self.model)):
            raise OptionError(
                f"A {type(smaller).__name__} is not nested in a transition model. For a model with "
                "no dependence, use ALR with lags=0."
            )
        if (added := self.model.has_effects - smaller.has_effects) < 0:
            raise not_nested(f"the second lacks its random effects (1 | {smaller.subject})")
        return replace(_embedding(smaller, self.model), variances=added)

    def null_evaluation(self, null_fit: Any, point: Array, directions: Array) -> Evaluation:
        """Any standard deviation is profiled out, since effects can stand in for a lag."""
        if not self.model.has_effects:
            return super().null_evaluation(null_fit, point, directions)
        marginal = self.model.effects.marginal(**null_fit.estimate.options)
        point = np.r_[point, null_fit.estimate.finite[-1]]
        evaluation, whole = marginal(point), block_diag(directions, 1.0)
        information = usable_information(whole.T @ observed_information(marginal, point) @ whole)
        shared = information[:-1, -1]
        profiled = information[:-1, :-1] - np.outer(shared, shared) / information[-1, -1]
        return Evaluation(evaluation.value, evaluation.gradient[:-1] @ directions, lambda: profiled)

    def ratio_doubts(
        self, null_estimate: Estimate, estimate: Estimate, statistic: float, df: float
    ) -> list[str]:
        return quadrature_doubts(null_estimate, estimate)
