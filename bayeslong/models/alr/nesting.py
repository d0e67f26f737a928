"""Whether one transition model is a special case of another.

Names do not tell: a coefficient of one lag covers visits that a model of two lags splits between
tiers. So the logits themselves are compared, on the fitted rows.
"""

from typing import TYPE_CHECKING

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.engine.pointwise import row_blocks
from bayeslong.errors import OptionError
from bayeslong.models.alr.process import Steps
from bayeslong.models.alr.series import distinct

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


def _logits(model: "ALR", steps: Steps, labels: list[object]) -> tuple[Array, Mask]:
    """Each state's logit along each working coordinate and then in the offset, and which exist.

    An ordinal logit, with its sign turned, stands at the state just above its cutpoint.
    """
    directions, order = model.layout.transform, np.array([labels.index(x) for x in model.states])
    found = np.zeros((steps.size, len(labels), len(directions) + 1))
    present = np.zeros(found.shape[:2], dtype=bool)
    for batch in steps.batches:
        rows, states = batch.rows[None, :], order[batch.tier.outcomes, None]
        found[rows, states[1:], :-1] = steps.process.logit.sign * batch.moves(directions)
        found[rows, states[1:], -1] = steps.process.logit.sign * batch.offset
        present[rows, states] = True
    return found, present


def _inner_products(smaller: "ALR", larger: "ALR") -> tuple[Array, bool]:
    """Those of the larger's coordinates, the smaller's and the gap between their offsets.

    Also whether the two give the same states at every visit.
    """
    size = len(smaller.layout.names) + len(larger.layout.names) + 1
    gram, same = np.zeros((size, size)), True
    for rows in row_blocks(larger.nobs, max(2_000_000 // (size * len(larger.states)), 1)):
        ours, present = _logits(larger, larger.rows.some_steps(rows), larger.states)
        theirs, there = _logits(smaller, smaller.rows.some_steps(rows), larger.states)
        same &= np.array_equal(present, there)
        theirs[..., -1] -= ours[..., -1]
        both = np.concatenate([ours[..., :-1], theirs], axis=2) * present[..., None]
        both -= both.sum(axis=1, keepdims=True) / present.sum(axis=1)[:, None, None]
        gram += both[present].T @ both[present]
    return gram, same


def _saturated(model: "ALR") -> bool:
    """Whether it can give any probabilities in each situation that occurs."""
    batches = model.rows.steps.open
    free = sum(len(distinct(x.features)[0]) * (len(x.tier.outcomes) - 1) for x in batches)
    return len(model.layout.names) >= free


def embedding(smaller: "ALR", larger: "ALR") -> tuple[Array | None, str]:
    """E such that `larger` at ``E @ params`` is `smaller` at ``params``, and a caveat.

    E is None where no linear map does that, which leaves only the likelihood ratio.
    """
    ours, theirs = larger.rows, smaller.rows
    same_rows = np.array_equal(ours.modelled, theirs.modelled) and np.array_equal(
        larger.state_space.values[ours.codes], smaller.state_space.values[theirs.codes]
    )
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
    working = np.linalg.lstsq(gram[:size, :size], gram[:size, size:], rcond=1e-12)[0]
    lengths = np.diag(gram)[size:]
    left = lengths - (gram[:size, size:] * working).sum(axis=0)
    if (left > 1e-8 * lengths + 1e-12 * larger.nobs).any():
        raise OptionError(
            "These models are not nested: the second cannot reproduce the logits of the first. It "
            "needs all of the first's terms and lags, and may share slopes, or be ordinal, only if "
            "the first does. Give the smaller model first, or rank them with bl.compare."
        )
    if not same_outcomes:
        return None, _BOUNDARY
    if ordinal[0] != ordinal[1]:
        constant = not smaller.learned["parameters"]["names"] and not lengths[-1]
        return None, "" if ordinal[1] or constant or _saturated(larger) else _NOT_NESTED
    if lengths[-1] > 1e-12 * larger.nobs:
        return None, ""
    inverse = np.linalg.inv(smaller.layout.transform)
    return larger.layout.transform @ working[:, :-1] @ inverse, ""
