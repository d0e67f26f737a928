"""What ``check()`` runs on a transition model: tests of its assumptions, and the path test."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.checks.shared import CheckOutcome, chi2_test, judged
from bayeslong.engine.pointwise import row_blocks
from bayeslong.errors import BayeslongWarning, DataError, EstimationError, LimitError
from bayeslong.gof.path.chi_square import path_chi2
from bayeslong.models.alr import ALRFit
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
        "An earlier state still predicts the next one. Raise lags=; differences between subjects "
        "that the covariates miss have the same effect."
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

#: Scores are formed this many numbers at a time, to bound the memory.
_BLOCK_CELLS = 500_000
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


def _score_test(fit: ALRFit, name: str, extension: Extension) -> TestResult | None:
    """Neyman's C(alpha) test of adding to the last regression, which holds under priors too."""
    model, rows = fit.model, fit.model.rows
    logits, directions, params = model.process.logits, model.layout.transform, fit.estimate.finite
    last, fitted_size = rows.transitions.batches[-1], len(params)
    if len(last.regression.outcomes) < 2:
        return None

    def subset(batch: TransitionBatch, part: slice) -> TransitionBatch:
        fields = {field: getattr(batch, field)[part] for field in ("rows", "features", "offset")}
        return replace(batch, **fields)

    size = fitted_size + extension(subset(last, slice(1))).shape[2]
    score, information = np.zeros(size), np.zeros((size, size))
    for full_batch in rows.transitions.informative_batches:
        for part in row_blocks(
            len(full_batch.rows), 1 + _BLOCK_CELLS // (size * len(model.states))
        ):
            batch = subset(full_batch, part)
            jacobian = batch.logit_jacobian(directions)
            jacobian = (
                np.concatenate([jacobian, extension(batch)], axis=2)
                if full_batch is last
                else jacobian
            )
            p, scores = logits.scores(batch.logits(params), jacobian)
            width, weighted = jacobian.shape[2], scores * np.sqrt(p)[..., None]
            score[:width] += scores[rows.outcomes(batch), np.arange(len(batch.rows))].sum(axis=0)
            information[:width, :width] += np.tensordot(weighted, weighted, ([0, 1], [0, 1]))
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
    """Columns for every modelled row, entering the logits as covariates do."""

    def extension(batch: TransitionBatch) -> Array:
        count, x = len(batch.regression.outcomes) - 1, columns[batch.rows]
        if ordinal:
            return np.broadcast_to(x, (count, *x.shape))
        return np.einsum("jk,nq->jnkq", np.eye(count), x).reshape(count, len(x), -1)

    return extension


def _further_lag(fit: ALRFit, rows: Indices) -> Array:
    """Centred dummies of the nearest lag that the model omits; zero where a row has no such lag."""
    model, series = fit.model, fit.model.rows.series
    lag = model.options["lags"] + 1 if model.history_type == "lags" else 1
    available = series.panel.visits[rows] >= lag
    dummies = (series.codes[rows[available] - lag, None] == series.states.transient[1:]).astype(
        float
    )
    columns = np.zeros((len(rows), dummies.shape[1]))
    columns[available] = dummies - dummies.mean(axis=0) if available.any() else 0.0
    return columns


def _by_cutpoint(fit: ALRFit) -> Extension:
    """Let the last regression's unpenalised slopes differ at every cutpoint after the first."""
    batch, free = fit.model.rows.transitions.batches[-1], fit.model.layout.parts["mean"].free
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
    visits = rows.series.panel.visits[rows.modelled, None]
    extensions = {
        "further lag": _as_covariates(_further_lag(fit, rows.modelled), ordinal),
        "change over visits": _as_covariates(visits / max(visits.std(), 1.0), ordinal),
        **({"proportional odds": _by_cutpoint(fit)} if ordinal else {}),
    }
    results = {name: _score_test(fit, name, extension) for name, extension in extensions.items()}
    results["paths"], notes = _path_test(fit, options)
    tests, verdict = judged(results, _ADVICE, alpha)
    return tests, verdict + notes
