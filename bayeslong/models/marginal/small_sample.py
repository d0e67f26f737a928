"""What few or uneven subjects do to a test that rests on their estimating functions."""

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal.core import MarginalModel

#: With fewer subjects than this, a summary says that its intervals are too short.
FEW = 40
#: With more subjects than this, the check would cost more than the test and seldom change it.
_MANY = 5_000
#: P-values that are too small by this factor take a 5% test to 6.5%.
_MATERIAL = 1.3


def _cautious_pvalue(moves: Array, gaps: Array) -> float:
    """The p-value of a Wald test that allows for the bias and the noise of its covariance.

    `moves` holds what leaving out each subject does to the tested coefficients, so its cross
    product is the covariance of Mancl and DeRouen (2001). That is taken as Wishart, with the
    degrees of freedom that match its variability (Pan and Wall 2002), which gives Hotelling's test.
    """
    (subjects, size), (whitened, root) = moves.shape, np.linalg.qr(moves)
    statistic = np.sum(np.linalg.lstsq(root.T, gaps, 0)[0] ** 2)
    spread = np.sum(np.sum(whitened**2, axis=1) ** 2) - size / subjects
    df = max(size * (size + 1) / max(spread, size * (size + 1) / (subjects - 1)), size)
    return float(scipy.stats.f.sf(statistic * (df - size + 1) / (df * size), size, df - size + 1))


def sandwich_doubts(
    model: MarginalModel, estimate: Estimate, contrast: Array, null: Array, statistic: float
) -> list[str]:
    """A sentence, if the sandwich's errors alone could have made `statistic` significant at 5%.

    It is a chi-square test that `contrast`, times the working coordinates, equals `null`.
    """
    subjects, layout = model.learned["subjects"], model.layout
    sandwich = "sandwich" in estimate.errors and not layout.penalties
    if not (sandwich and estimate.converged and model.stored_table is not None):
        return []
    if subjects > _MANY or not scipy.stats.chi2.isf(0.05, len(null)) <= statistic < np.inf:
        return []
    state = model.state_of(estimate)
    moves = state.dfbeta() @ contrast.T
    if not np.isfinite(moves).all():
        return []
    pvalue = _cautious_pvalue(moves, contrast @ state.point - null)
    if pvalue <= max(0.05, _MATERIAL * scipy.stats.chi2.sf(statistic, len(null))):
        return []
    return [
        f"With these {subjects:,} subjects the test rejects too often, so take this result as "
        "doubtful. A Wald test that allows for the bias and the noise of their sandwich gives "
        f"p = {pvalue:.2g}."
    ]
