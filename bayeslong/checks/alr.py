"""What ``check()`` runs on a transition model: tests of its assumptions, and the path test."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.checks.shared import Found, chi2_test, judged
from bayeslong.engine.pointwise import row_blocks
from bayeslong.errors import BayeslongWarning, DataError, EstimationError, LimitError
from bayeslong.gof.path.chi_square import path_chi2
from bayeslong.models.alr import ALRFit
from bayeslong.models.alr.process import Batch
from bayeslong.results.testing import TestResult, fit_checks

#: The slopes of some rows' logits along further parameters, shaped (logits, rows, parameters).
Extension = Callable[[Batch], Array]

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


def _quadratic(information: Array, score: Array, floor: float) -> tuple[float, int]:
    sizes, axes = np.linalg.eigh(information)
    kept = sizes > floor
    return float(((score @ axes)[kept] ** 2 / sizes[kept]).sum()), int(kept.sum())


def _score_test(fit: ALRFit, name: str, extension: Extension) -> TestResult | None:
    """Neyman's C(alpha) test of extending the last tier, which holds under priors too."""
    model, rows = fit.model, fit.model.rows
    logit, directions, values = model.process.logit, model.layout.transform, fit.estimate.finite
    last, own = rows.steps.batches[-1], len(values)
    if len(last.tier.outcomes) < 2:
        return None

    def some(batch: Batch, part: slice) -> Batch:
        cut = {field: getattr(batch, field)[part] for field in ("rows", "features", "offset")}
        return replace(batch, **cut)

    size = own + extension(some(last, slice(1))).shape[2]
    score, information = np.zeros(size), np.zeros((size, size))
    for whole in rows.steps.open:
        for part in row_blocks(len(whole.rows), 1 + 500_000 // (size * len(model.states))):
            batch = some(whole, part)
            moves = batch.moves(directions)
            moves = np.concatenate([moves, extension(batch)], axis=2) if whole is last else moves
            p, slopes = logit.scores(batch.logits(values), moves)
            width, weighted = moves.shape[2], slopes * np.sqrt(p)[..., None]
            score[:width] += slopes[rows.outcomes(batch), np.arange(len(batch.rows))].sum(axis=0)
            information[:width, :width] += np.tensordot(weighted, weighted, ([0, 1], [0, 1]))
    floor = 1e-9 * np.diag(information).max()
    base, known = _quadratic(information[:own, :own], score[:own], floor)
    total, rank = _quadratic(information, score, floor)
    if rank <= known:
        return None
    return chi2_test("Score test", max(total - base, 0.0), rank - known, _FINDINGS[name])


def _as_covariates(columns: Array, ordinal: bool) -> Extension:
    """Columns for every modelled row, entering the logits as covariates do."""

    def extension(batch: Batch) -> Array:
        count, x = len(batch.tier.outcomes) - 1, columns[batch.rows]
        if ordinal:
            return np.broadcast_to(x, (count, *x.shape))
        return np.einsum("jk,nq->jnkq", np.eye(count), x).reshape(count, len(x), -1)

    return extension


def _further_lag(fit: ALRFit, rows: Indices) -> Array:
    """Dummies of the first state that the model leaves out; where there is none, their means."""
    model, series = fit.model, fit.model.rows.series
    lag = model.options["lags"] + 1 if model.form == "lags" else 1
    there = series.panel.visits[rows] >= lag
    dummies = (series.codes[rows[there] - lag, None] == series.states.transient[1:]).astype(float)
    columns = np.zeros((len(rows), dummies.shape[1]))
    columns[there] = dummies - dummies.mean(axis=0) if there.any() else 0.0
    return columns


def _by_cutpoint(fit: ALRFit) -> Extension:
    """Each unpenalised slope of the last tier, free to differ at every cutpoint but the first."""
    batch, free = fit.model.rows.steps.batches[-1], fit.model.layout.parts["mean"].free
    used = np.flatnonzero(np.isin(batch.tier.places[:1], free).any(axis=0))
    centre, spread = batch.features[:, used].mean(axis=0), batch.features[:, used].std(axis=0)
    scale = np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)

    def extension(batch: Batch) -> Array:
        count, x = len(batch.tier.outcomes) - 1, (batch.features[:, used] - centre) / scale
        moves = np.einsum("jk,nq->jnkq", np.eye(count)[:, 1:], x)
        return moves.reshape(count, len(x), (count - 1) * len(used))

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
def _(fit: ALRFit, alpha: float, **options: Any) -> Found:
    """`options` go to `path_chi2`."""
    rows, ordinal = fit.model.rows, fit.model.process.ordinal
    visits = rows.series.panel.visits[rows.modelled, None]
    extensions = {
        "further lag": _as_covariates(_further_lag(fit, rows.modelled), ordinal),
        "change over visits": _as_covariates(visits / max(visits.std(), 1.0), ordinal),
        **({"proportional odds": _by_cutpoint(fit)} if ordinal else {}),
    }
    found = {name: _score_test(fit, name, extension) for name, extension in extensions.items()}
    found["paths"], notes = _path_test(fit, options)
    tests, verdict = judged(found, _ADVICE, alpha)
    return tests, verdict + notes
