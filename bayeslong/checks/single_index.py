"""What ``check()`` runs on a single-index model: is one index enough, and is the family right?"""

from typing import Any

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.checks.knots import with_knots_test
from bayeslong.checks.shared import NOT_NORMAL, CheckOutcome, chi2_test, judged, normality
from bayeslong.errors import BayeslongError
from bayeslong.families.catalogue import overdispersed
from bayeslong.gof.cvm.cramer_von_mises import cramer_von_mises
from bayeslong.models.single_index import SingleIndexFit
from bayeslong.nested.anova import nested_test
from bayeslong.nested.candidate import Candidate
from bayeslong.random_effects.modes import ConditionalPrecision, ScaledDesign
from bayeslong.results.testing import TestResult, fit_checks

#: Beyond this many covariates, the test of one index leaves out their products.
_PRODUCTS = 6

_ADVICE = {
    "one index": (
        "The mean may vary across the index too, though a wrong variance can also cause this. "
        "Compare with the additive model by deviance_table(), or move a covariate to an s() term."
    ),
    "over-dispersion": (
        "The responses vary more than this family allows. Use family='negative_binomial' or "
        "'beta_binomial', add a group term, or take errors from fit(cov_type='robust'). If the "
        "rootogram shows too many zeros, add zero_inflation='~ 1'."
    ),
    "normality": NOT_NORMAL,
    "distribution": "The responses do not follow their fitted distributions. Try another family.",
}

#: A direction with less than this share of the information adds nothing to the model.
_RANK_TOLERANCE = 1e-7


def _second_order(fit: SingleIndexFit) -> Array:
    """Terms that one index cannot give: quadratics off its direction, and products with it."""
    model = fit.model
    projection, z = model.projection(fit.estimate), model.rows.z
    across = z @ projection.plane
    terms = [across, across * (z @ projection.direction)[:, None]]
    if z.shape[1] > _PRODUCTS:
        return np.hstack([*terms, z**2])
    rows, columns = np.triu_indices(across.shape[1])
    return np.hstack([*terms, across[:, rows] * across[:, columns]])


def _one_index(fit: SingleIndexFit) -> TestResult | None:
    """The score test of `_second_order`, allowing for the curve, the direction and the effects."""
    model, estimate = fit.model, fit.estimate
    added, own = _second_order(fit), model.mean_jacobian(estimate)[0]
    mode = model.conditional_mode(estimate)[2]
    ridge = np.zeros(own.shape[1])
    size = model.layout.slices["mean"].stop
    ridge[:size] = model.fitter_at(estimate).ridge_diagonal(model.layout)[:size]
    design = ScaledDesign(
        model.rows.random_design, mode.precision.design.scaled_columns, own, ridge
    )
    weighted = np.multiply(added, -mode.second_derivative[:, None], order="C")
    totals, whole = design.rmatvec(weighted), added.T @ weighted
    values, axes = np.linalg.eigh(
        whole - totals.T @ ConditionalPrecision(design, mode.second_derivative).solve(totals)
    )
    kept = values > _RANK_TOLERANCE * np.trace(whole)
    if not kept.any():
        return None
    statistic = float(np.sum((mode.score @ added @ axes[:, kept]) ** 2 / values[kept]))
    finding = "a mean that one index does not describe"
    return chi2_test("Score test", statistic, int(kept.sum()), finding)


def _dispersion_beside_zeros(fit: SingleIndexFit) -> TestResult | None:
    """The likelihood ratio against the over-dispersed family, with the same zero part."""
    model, options = fit.model, fit.estimate.options
    if (wider := overdispersed(model.likelihood.family)) is None:
        return None
    own = Candidate.of(fit) if model.user_priors is None else Candidate.rebuilt(model, {}, options)
    try:
        return nested_test(own, Candidate.rebuilt(model, {"family": wider.name}, options), "lr")
    except BayeslongError:
        return None


def _dispersion(fit: SingleIndexFit) -> TestResult | None:
    """Farrington's (1996) form of Pearson's statistic, for Poisson or binomial responses."""
    model = fit.model
    likelihood, trials = model.likelihood, model.rows.trials
    counts = likelihood.family.support.is_counts
    shares = np.broadcast_to(1.0 if counts else 1.0 - 1.0 / trials, model.y.shape)
    if likelihood.family.dispersion or not shares.any():
        return None
    if not model.lacks(fit.estimate, "zero"):
        return _dispersion_beside_zeros(fit)
    given = model.predictors(fit.estimate, model.rows)
    mean = likelihood.expectation(trials=trials, **given)
    variance = np.maximum(likelihood.variance(trials=trials, **given), 1e-12)
    residuals, skew = model.y - mean, 1.0 if counts else 1.0 - 2.0 * mean / trials
    terms = np.where(shares > 0, residuals * (residuals - skew) / variance - 1.0, 0.0)
    spent = fit.mean_edf * shares.mean()
    z = (terms.sum() + spent) / np.sqrt(2.0 * shares.sum())
    name = "Modified Pearson test"
    return TestResult(name, z, scipy.stats.norm.sf(z), 1, finding="over-dispersion", symbol="z")


def _normality(fit: SingleIndexFit) -> TestResult | None:
    dispersed = fit.model.likelihood.family.dispersion
    return normality(fit.residuals("quantile").to_numpy()) if dispersed else None


@fit_checks.register
def _(
    fit: SingleIndexFit, alpha: float, replicates: int | None = None, **bootstrap: Any
) -> CheckOutcome:
    """With `replicates`, the Cramér-von Mises test is run too, and takes the other options."""
    attempted = {
        "one index": _one_index(fit) if len(fit.direction) > 1 else None,
        "over-dispersion": _dispersion(fit),
        "normality": _normality(fit),
        "distribution": None
        if replicates is None
        else cramer_von_mises(fit, replicates, **bootstrap),
    }
    tests, verdict = with_knots_test(fit, alpha, judged(attempted, _ADVICE, alpha))
    return tests, verdict + fit.estimate.extras["doubts"]
