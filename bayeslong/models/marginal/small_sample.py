"""What few or uneven subjects do to a test that rests on their estimating functions."""

from typing import TYPE_CHECKING

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.core.layout import Layout
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal.scoring import EvaluatedEquations

if TYPE_CHECKING:
    from bayeslong.models.marginal.model import MarginalModel

#: With fewer subjects than this, a summary says that its intervals are too short.
FEW_SUBJECTS = 40
#: With more subjects than this, the check of a test costs more than the test, and seldom matters.
_MANY_SUBJECTS = 5_000
#: Up to this many subjects times coefficients squared, robust errors are compared with corrected.
_MAX_COMPARISON_COST = 50_000
#: The level at which a test counts as significant.
_LEVEL = 0.05
#: P-values, and standard errors, that are too small by these factors take a 5% test to about 6.5%.
_MATERIAL_PVALUE_RATIO, _MATERIAL_ERROR_RATIO = 1.3, 1.05


def robust_error_advice(layout: Layout, solution: EvaluatedEquations, root: Array) -> list[str]:
    """A sentence, if the subjects are too few or too uneven for `root`, the plain sandwich's."""
    subjects, remedy = len(solution.scores), "Prefer fit(cov_type='bias_corrected')."
    if subjects < FEW_SUBJECTS:
        return [f"With {subjects} subjects, robust errors tend to be too small. {remedy}"]
    if subjects * len(root) ** 2 > _MAX_COMPARISON_COST or layout.penalties:
        return []
    corrected = np.linalg.norm(solution.dfbeta() @ layout.transform.T, axis=0)
    ratio = (corrected / np.linalg.norm(root, axis=1)).max(initial=0.0)
    if not ratio > _MATERIAL_ERROR_RATIO:
        return []
    return [
        "Some subjects weigh heavily, so robust errors tend to be too small: corrected ones "
        f"are up to {ratio - 1:.0%} larger. {remedy}"
    ]


def _corrected_pvalue(dfbeta: Array, departure: Array) -> float:
    """The p-value of a Wald test that allows for the bias and the noise of its covariance.

    `departure` is that of the tested coefficients from their null values. `dfbeta` holds what
    leaving out each subject does to them, so its cross product is the covariance of Mancl and
    DeRouen (2001). That is taken as Wishart, with the degrees of freedom that match its
    variability (Pan and Wall 2002), which gives Hotelling's test.
    """
    (subjects, size), (whitened, root) = dfbeta.shape, np.linalg.qr(dfbeta)
    statistic = np.sum(np.linalg.lstsq(root.T, departure, 0)[0] ** 2)
    variability = np.sum(np.sum(whitened**2, axis=1) ** 2) - size / subjects
    df = max(size * (size + 1) / max(variability, size * (size + 1) / (subjects - 1)), size)
    return float(scipy.stats.f.sf(statistic * (df - size + 1) / (df * size), size, df - size + 1))


def sandwich_doubts(
    model: "MarginalModel", estimate: Estimate, contrast: Array, null: Array, statistic: float
) -> list[str]:
    """A sentence, if the sandwich's errors alone could have made `statistic` significant at 5%.

    It is a chi-square test that `contrast`, times the working coordinates, equals `null`.
    """
    subjects = model.learned["subjects"]
    # With priors, errors come from the posterior's curvature.
    sandwich = model.fit_priors is None and estimate.options.get("cov_type") != "model"
    if not (sandwich and estimate.converged) or model.layout.penalties:
        return []
    if model.stored_table is None or subjects > _MANY_SUBJECTS:
        return []
    if not scipy.stats.chi2.isf(_LEVEL, len(null)) <= statistic < np.inf:
        return []
    solution = model.equations_at(estimate)
    dfbeta = solution.dfbeta() @ contrast.T
    if not np.isfinite(dfbeta).all():
        return []
    pvalue = _corrected_pvalue(dfbeta, contrast @ solution.point - null)
    if pvalue <= max(_LEVEL, _MATERIAL_PVALUE_RATIO * scipy.stats.chi2.sf(statistic, len(null))):
        return []
    return [
        f"With these {subjects:,} subjects the test rejects too often, so take this result as "
        "doubtful. A Wald test that allows for the bias and the noise of their sandwich gives "
        f"p = {pvalue:.2g}."
    ]
