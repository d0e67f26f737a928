"""What ``check()`` runs on a marginal model: tests of its mean, variance and correlation.

Each is a sum over subjects, corrected for what was estimated and referred to its own spread, so it
needs no distribution (Boos 1992).
"""

import numpy as np
import scipy

from bayeslong._checks import show
from bayeslong._typing import Array
from bayeslong.checks.shared import Found, chi2_test, judged
from bayeslong.core import estimation
from bayeslong.models.marginal.results import MarginalFit
from bayeslong.models.marginal.scoring import State
from bayeslong.results.testing import TestResult, fit_checks

#: The correlations at this many of the shortest lags are tested.
_LAGS = 4
_ADVICE = {
    "mean": (
        "The residuals curve with the fitted mean. Unlike the variance and the correlation, the "
        "mean must be right: add powers, splines or interactions, or try another link."
    ),
    "variance": (
        "The Pearson residuals' spread changes with the mean. Robust errors and empirical "
        "likelihood remain valid, but model-based errors do not; another family may fit better."
    ),
    "correlation": (
        "The residuals' correlation departs from the working one. Robust errors and empirical "
        "likelihood remain valid, but model-based errors do not; see plot_correlation() for a "
        "structure that may be more precise."
    ),
}


def _sum_test(name: str, terms: Array, size: float, finding: str) -> TestResult | None:
    """Whether the subjects' `terms` average zero, in the directions in which they vary."""
    vectors, spreads, _ = np.linalg.svd(terms, full_matrices=False)
    totals = vectors[:, spreads > 1e-6 * size].sum(axis=0)
    if not 0 < len(totals) < len(terms) - 1:
        return None
    return chi2_test(name, float(totals @ totals), len(totals), finding)


def _mean_test(state: State, diagonal: Array) -> TestResult | None:
    """The score test of adding the squared predictor (Pregibon 1980)."""
    equations, root = state.equations, state.sandwich(diagonal).model_root
    eta = equations.matrix @ state.point
    added = state.slopes * (eta - eta.mean()) ** 2
    own = equations.panel.totals(added * state.inverse(state.residuals))
    shared = (state.inverse(added) * state.slopes) @ equations.matrix
    scores = state.scores - state.scores.mean(axis=0) * bool(diagonal.any())
    terms = own - scores @ (root @ (root.T @ shared))
    size = float(np.linalg.norm(own)) if np.ptp(eta) > 1e-10 * np.abs(eta).max() else np.inf
    return _sum_test("Score test of the link", terms[:, None], size, "curvature left in the mean")


def _variance_test(state: State) -> TestResult | None:
    """Whether the squared residuals rise with the rank of the fitted mean."""
    equations = state.equations
    if equations.likelihood.family.support.has_trials and (equations.trials == 1).all():
        return None  # the mean of a binary response fixes its variance
    eta = equations.predictor(state.point)
    ranks = scipy.stats.rankdata(np.round(eta / max(np.abs(eta).max(), 1e-300), 10)) / len(eta)
    ranks -= ranks.mean()
    own = equations.panel.totals(ranks * (state.residuals**2 - state.scale))
    shift = (2 * ranks * state.residuals * equations.rows(state.point, 1)[3]) @ equations.matrix
    root = state.sandwich().model_root
    scores = state.scores - state.scores.mean(axis=0)
    terms = own + scores @ np.nan_to_num(root @ (root.T @ shift))
    finding = "a variance function that does not fit"
    return _sum_test("Test of squared residuals", terms[:, None], state.scale, finding)


def _correlation_test(state: State) -> TestResult | None:
    structure, panel = state.equations.structure, state.equations.panel
    if structure.name in ("lag", "unstructured") or structure.longest < 2:
        return None  # these match the residuals at every lag by construction
    residuals, alpha = state.residuals / np.sqrt(state.scale), state.alpha
    _, (_, sums, working) = structure.by_lag(residuals, alpha, _LAGS)
    of_scale = panel.totals(residuals**2 - 1) / len(residuals)
    terms = sums - working - np.outer(of_scale, working.sum(axis=0))
    if len(alpha):
        products, pairs = structure.products(residuals)
        of_alpha = (products - alpha * pairs) / pairs.sum() - alpha * of_scale
        up, down = (structure.by_lag(residuals, alpha + h, _LAGS)[1][2] for h in (1e-5, -1e-5))
        terms -= np.outer(of_alpha, (up - down).sum(axis=0) / 2e-5)
    finding, size = "another correlation than the working one", float(np.linalg.norm(sums))
    return _sum_test("Test of the working correlation", terms, size, finding)


def _influence(fit: MarginalFit, state: State, diagonal: Array) -> list[str]:
    """A sentence on the subject who moves a coefficient most, if that is by a standard error."""
    moves = np.abs(state.dfbeta(diagonal) @ fit.model.layout.transform.T) / fit.bse.to_numpy()
    moves, panel = np.nan_to_num(moves, nan=np.inf), state.equations.panel
    if moves.max(initial=0.0) < 1:
        return []
    subject, column = divmod(int(moves.argmax()), moves.shape[1])
    who = panel.subject_of(panel.starts[subject])
    if np.isinf(moves.max()):
        return [f"One subject, {who}, alone determines a coefficient. Remove or pool that term."]
    return [
        f"Leaving out {who} would move {show(fit.params.index[column])} by about "
        f"{moves.max():.1f} standard errors. Look at that subject's data, and prefer "
        "bias-corrected errors or empirical likelihood intervals to robust Wald ones."
    ]


@fit_checks.register
def _(fit: MarginalFit, alpha: float) -> Found:
    model, estimate = fit.model, fit.estimate
    if model.fit_priors is not None:  # the tests expand about the solution of the equations
        estimate = model.mode(None, None)
    state, diagonal = (
        model.state_of(estimate),
        estimation.penalty_diagonal(model.layout, estimate),
    )
    found = {
        "mean": _mean_test(state, diagonal),
        "variance": _variance_test(state),
        "correlation": _correlation_test(state),
    }
    tests, verdict = judged(found, _ADVICE, alpha)
    return tests, verdict + _influence(fit, state, diagonal)
