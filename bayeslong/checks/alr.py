"""What ``check()`` runs on a transition model: tests of its assumptions, and the path test."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.checks.knots import with_knots_test
from bayeslong.checks.shared import CheckOutcome, chi2_test, judged
from bayeslong.errors import BayeslongWarning, DataError, EstimationError, LimitError
from bayeslong.gof.path.chi_square import path_chi2
from bayeslong.models.alr import ALRFit
from bayeslong.models.alr.filtering import Filter
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import TransitionBatch
from bayeslong.results.testing import TestResult, fit_checks

#: The derivatives of a batch's logits by added parameters, shaped (logits, rows, parameters).
Extension = Callable[[TransitionBatch], Array]

_FINDINGS = {
    "further lag": "dependence on an earlier state than the model uses",
    "change over visits": "transitions that change from visit to visit",
    "proportional odds": "effects that differ between cutpoints",
}
_ADVICE = {
    "further lag": (
        "An earlier state still predicts the next one. Raise lags=. Differences between subjects "
        "that the covariates miss look the same, and a group term for the subject allows for those."
    ),
    "change over visits": "The transitions drift over the visits. Add time to the formula.",
    "proportional odds": (
        "The effects differ between cutpoints, so the odds are not proportional. Try "
        "logit='nominal'."
    ),
    "paths": (
        "Some paths are more or less common than the model expects. checks['paths'].table shows "
        "which."
    ),
}
_LAG_WITH_EFFECTS = (
    "An earlier state still predicts the next one. Raise lags=, or add the first state as a "
    "covariate, since it may be related to the subject's effect."
)

#: Scores are formed this many numbers at a time, to bound the memory.
_BLOCK_CELLS = 1_000_000
#: Eigenvalues of the information below this share of its largest diagonal entry count as zero.
_RANK_TOLERANCE = 1e-9
#: A feature is constant if its standard deviation is below this share of its mean.
_CONSTANT_TOLERANCE = 1e-12


def _score_statistic(information: Array, score: Array, floor: float) -> tuple[float, int]:
    """U' I^- U and the rank of I, counting its eigenvalues below `floor` as zero."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    positive = eigenvalues > floor
    return float(((score @ eigenvectors)[positive] ** 2 / eigenvalues[positive]).sum()), int(
        positive.sum()
    )


def _filters(fit: ALRFit, size: int) -> Iterator[tuple[Indices, Filter]]:
    """The filters of the rows at risk, about `size` nodes at a time, and where each row is."""
    model, rows = fit.model, fit.model.rows
    points = model.grid_points(fit.estimate.finite, model.learned["visits"][2])
    starts = np.flatnonzero(~rows.continues(model.has_effects))
    cuts = starts[np.flatnonzero(np.diff(starts // max(size // points, 1))) + 1]
    for block in np.split(np.arange(len(rows.rows)), cuts):
        yield block, rows.subset(block).on_grid(points)


def _score_and_information(
    fit: ALRFit, extensions: list[Extension], size: int
) -> tuple[Array, Array]:
    """Of the fitted parameters and those added to the last regression, `size` in all.

    The information is the sum of each seen visit's, given what was seen before it.
    """
    model, rows, last = fit.model, fit.model.rows, fit.model.process.regressions[-1]
    score, information = np.zeros(size), np.zeros((size, size))
    for block, visits in _filters(fit, _BLOCK_CELLS // (size * len(model.states))):
        jacobians = []
        for batch in visits.transitions.informative_batches:
            pieces = [batch.logit_jacobian(model.transform)]
            own = replace(batch, rows=block[visits.histories.owners[batch.rows]])
            pieces += [extension(own) for extension in extensions if batch.regression is last]
            rest = size - sum(x.shape[2] for x in pieces)
            jacobians.append(
                np.concatenate([*pieces, np.zeros((*pieces[0].shape[:2], rest))], axis=2)
            )
        p, scores = visits.scores(fit.estimate.finite, jacobians, size)
        codes = rows.series.codes[rows.rows[block]]
        seen = np.flatnonzero(codes != UNKNOWN)
        weighted = scores[seen] * np.sqrt(p[seen])[..., None]
        score += scores[seen, codes[seen]].sum(axis=0)
        information += np.tensordot(weighted, weighted, ([0, 1], [0, 1]))
    return score, information


def _score_tests(fit: ALRFit, extensions: dict[str, Extension]) -> dict[str, TestResult | None]:
    """Neyman's C(alpha) tests of adding to the last regression, which hold under priors too."""
    last, fitted = fit.model.rows.on_grid().transitions.batches[-1], len(fit.estimate.names)
    if len(last.regression.outcomes) < 2:
        return {}
    example = replace(last, rows=last.rows[:0], features=last.features[:0])
    ends = np.cumsum([fitted, *(extension(example).shape[2] for extension in extensions.values())])
    score, information = _score_and_information(fit, list(extensions.values()), ends[-1])
    chosen = (np.r_[:fitted, begin:end] for begin, end in pairwise(ends))
    return {
        name: _score_test(name, score[x], information[np.ix_(x, x)], fitted)
        for name, x in zip(extensions, chosen, strict=True)
    }


def _score_test(name: str, score: Array, information: Array, fitted_size: int) -> TestResult | None:
    floor = _RANK_TOLERANCE * np.diag(information).max()
    fitted_part, fitted_rank = _score_statistic(
        information[:fitted_size, :fitted_size], score[:fitted_size], floor
    )
    total, rank = _score_statistic(information, score, floor)
    if rank <= fitted_rank:
        return None
    return chi2_test(
        "Score test", max(total - fitted_part, 0.0), rank - fitted_rank, _FINDINGS[name]
    )


def _as_covariates(columns: Array, ordinal: bool) -> Extension:
    """Columns for every row at risk, entering the logits as covariates do."""

    def extension(batch: TransitionBatch) -> Array:
        count, x = len(batch.regression.outcomes) - 1, columns[batch.rows]
        if ordinal:
            return np.broadcast_to(x, (count, *x.shape))
        return np.einsum("jk,nq->jnkq", np.eye(count), x).reshape(count, len(x), count * x.shape[1])

    return extension


def _further_lag(fit: ALRFit, rows: Indices) -> Array:
    """Centred dummies of the nearest lag that the model omits; zero where that was not seen."""
    model, series = fit.model, fit.model.rows.series
    lag = model.options["lags"] + 1 if model.history_type == "lags" else 1
    available = (series.panel.visits[rows] >= lag) & (series.codes[(rows - lag).clip(0)] != UNKNOWN)
    dummies = (series.codes[rows[available] - lag, None] == series.states.transient[1:]).astype(
        float
    )
    columns = np.zeros((len(rows), dummies.shape[1]))
    columns[available] = dummies - dummies.mean(axis=0) if available.any() else 0.0
    return columns


def _by_cutpoint(fit: ALRFit) -> Extension:
    """Let the last regression's unpenalised slopes differ at every cutpoint after the first."""
    batch, free = (
        fit.model.rows.on_grid().transitions.batches[-1],
        fit.model.layout.parts["mean"].free,
    )
    used = np.flatnonzero(np.isin(batch.regression.parameter_index[:1], free).any(axis=0))
    centre, spread = batch.features[:, used].mean(axis=0), batch.features[:, used].std(axis=0)
    scale = np.where(spread > _CONSTANT_TOLERANCE * np.abs(centre), spread, np.inf)

    def extension(batch: TransitionBatch) -> Array:
        count, x = len(batch.regression.outcomes) - 1, (batch.features[:, used] - centre) / scale
        jacobian = np.einsum("jk,nq->jnkq", np.eye(count)[:, 1:], x)
        return jacobian.reshape(count, len(x), (count - 1) * len(used))

    return extension


def _path_test(fit: ALRFit, options: dict[str, Any]) -> tuple[TestResult | None, list[str]]:
    """The path test, or why there is none; and its warnings, as notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayeslongWarning)
        try:
            test = path_chi2(fit, **options)
        except (DataError, EstimationError, LimitError) as error:
            return None, [f"No path test. {error}"]
    return test, list(dict.fromkeys(f"Path test: {item.message}" for item in caught))


@fit_checks.register
def _(fit: ALRFit, alpha: float, **options: Any) -> CheckOutcome:
    """`options` go to `path_chi2`."""
    rows, ordinal = fit.model.rows, fit.model.process.ordinal
    visits = rows.series.panel.visits[rows.rows, None]
    extensions = {
        "further lag": _as_covariates(_further_lag(fit, rows.rows), ordinal),
        "change over visits": _as_covariates(visits / max(visits.std(), 1.0), ordinal),
        **({"proportional odds": _by_cutpoint(fit)} if ordinal else {}),
    }
    results = _score_tests(fit, extensions)
    results["paths"], notes = _path_test(fit, options)
    advice = _ADVICE | ({"further lag": _LAG_WITH_EFFECTS} if fit.model.has_effects else {})
    tests, verdict = judged(results, advice, alpha)
    return with_knots_test(fit, alpha, (tests, verdict + notes))
