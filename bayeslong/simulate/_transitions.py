"""Hansen's (2012, chapter 3) design for autoregressive logistic regression."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayeslong._options import choose, probability, whole_number
from bayeslong._typing import Seed
from bayeslong.simulate._draws import number, numbers, with_truth

__all__ = ["transitions"]

# Table 3.5, for the second visit and for later ones: two cutpoints, then V, W and the lags. The
# thesis adds these terms to the cutpoints, so an `ALR` reports them with the opposite sign.
_PARAMETERS = {
    "mild": ((-1.8, -0.3, -2.2, 0.5, -1.7, 0.0), (-0.4, 1.9, -2.5, -1.2, 0.4, -1.9)),
    "moderate": ((-3.2, -1.7, 1.5, 2.5, -3.1, 0.0), (-2.3, -0.3, -1.8, -1.5, -0.5, 2.7)),
    "severe": ((-0.9, -0.3, 2.2, -1.7, 0.8, 0.0), (0.8, 1.5, -0.4, 2.1, -1.6, -0.9)),
}

# Shares of (first state, V, W) = 000, 001, ..., 111. Table 3.4 has 011 and 100 the other way round,
# but only this order gives the drop-out rates of Table 3.5.
_BASELINES = {
    "balanced": (0.125,) * 8,
    "unbalanced": (0.12, 0.05, 0.25, 0.225, 0.10, 0.10, 0.15, 0.005),
}


def transitions(
    subjects: int = 400,
    *,
    visits: int = 4,
    parameters: str = "moderate",
    baseline: str = "balanced",
    intercept_sd: float = 0.0,
    omitted: Sequence[float] = (0.0, 0.0),
    omitted_share: float = 0.5,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate series of three ordered states, each of which depends on the two before it.

    The states are -1, 0 and 1. A subject starts in 0 or 1, and the series ends at its first -1.
    The model that fits is an ordinal `ALR` of ``"y ~ V + W"`` with two lags and ``absorbing=-1``.

    Parameters
    ----------
    subjects : int, default 400
        The number of subjects.
    visits : int, default 4
        The number of visits of a subject who never reaches -1.
    parameters : {"mild", "moderate", "severe"}, default "moderate"
        The thesis' three sets of coefficients. By the fourth visit about 21%, 42% or 87% of the
        subjects have reached -1.
    baseline : {"balanced", "unbalanced"}, default "balanced"
        Whether each combination of the first state, ``V`` and ``W`` has equally many subjects.
    intercept_sd : float, default 0
        The standard deviation of a normal intercept for each subject.
    omitted : pair of float, default (0, 0)
        The coefficients of ``Z`` at the second visit and at later ones. They have the thesis'
        sign, which is the opposite of an `ALR`'s. The thesis uses (2.5, 1.3) and (0.9, -1.8).
    omitted_share : float, default 0.5
        The probability that ``Z`` is 1.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``subject``, ``visit``, ``y``, and the binary ``V``, ``W`` and ``Z``, which are
        constant in time.

    References
    ----------
    Hansen, A. M. (2012). Goodness-of-fit tests for autoregressive logistic regression models and
    generalized linear mixed models. PhD thesis, University of California, Riverside,
    section 3.2.
    """
    rng, n = np.random.default_rng(random_seed), whole_number("subjects", subjects)
    tiers = np.array(_PARAMETERS[choose("parameters", parameters, _PARAMETERS)])
    shares = np.cumsum(_BASELINES[choose("baseline", baseline, _BASELINES)])
    cell = np.searchsorted(shares, (np.arange(n) + 0.5) / n)
    v, w, z = cell // 2 % 2, cell % 2, rng.random(n) < probability("omitted_share", omitted_share)
    random_intercept = number("intercept_sd", intercept_sd, 0) * rng.normal(size=n)
    omitted_effects = numbers("omitted", omitted, 2)
    y = np.zeros((n, whole_number("visits", visits, 2)), dtype=int)
    observed = np.ones(y.shape, dtype=bool)
    y[:, 0] = cell // 4
    for t in range(1, visits):
        tier = min(t - 1, 1)
        terms = np.column_stack([v, w, y[:, t - 1], y[:, max(t - 2, 0)]])
        eta = terms @ tiers[tier, 2:] + omitted_effects[tier] * z + random_intercept
        y[:, t] = (rng.random((n, 1)) > special.expit(tiers[tier, :2] + eta[:, None])).sum(1) - 1
        observed[:, t] = observed[:, t - 1] & (y[:, t - 1] >= 0)
    subject, visit = np.nonzero(observed)
    columns = {
        "subject": subject + 1,
        "visit": visit + 1,
        "y": y[observed],
        "V": v[subject],
        "W": w[subject],
    }
    return with_truth(columns | {"Z": z[subject].astype(int)}, {})
