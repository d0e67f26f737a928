"""Designs with group effects: Chen (2010, chapter 3) and Hansen (2012, chapter 7)."""

import numpy as np
import pandas as pd
import scipy

from bayeslong._options import choose, whole_number
from bayeslong._typing import Array, Seed
from bayeslong.simulate._draws import draw_counts, number, with_truth

__all__ = ["clinical_trial", "co_clusters", "sine_bump"]

#: The intercept, the treatment effect and the SD of the clinics.
_CLINICAL_PARAMETERS = {"A": (2.5, -1.5, 0.2), "B": (-0.4, 2.1, 0.3)}
#: The intercept, and the negative binomial's kappa.
_SPATIAL_PARAMETERS = {"A": (0.5, 2.0), "B": (1.2, 0.4)}


def _additive(x: Array) -> Array:
    density = scipy.stats.beta.pdf
    first = (2 * density(x[:, 1], 8, 8) + density(x[:, 1], 5, 5)) / 3
    return x[:, 0] + first + (6 * density(x[:, 2], 30, 17) + 4 * density(x[:, 2], 3, 11)) / 10


def sine_bump(
    groups: int = 12,
    size: int = 200,
    *,
    shape: str = "sine",
    group_variance: float = 0.5,
    dispersion: float = 0.0,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate grouped counts whose log mean is a curved function of three covariates.

    The log mean is 1, plus that function, plus a normal effect for each group.

    Parameters
    ----------
    groups : int, default 12
        The number of groups.
    size : int, default 200
        The number of rows in each group.
    shape : {"sine", "linear", "additive"}, default "sine"
        "sine" is half a wave of the index ``(x1 + x2 + x3) / sqrt(3)``. "linear" has the slopes
        0.8, -0.5 and 0.4. "additive" is ``x1`` plus mixtures of beta densities in ``x2`` and
        ``x3``, which no single index describes.
    group_variance : float, default 0.5
        The variance of the groups' effects.
    dispersion : float, default 0
        The c in the variance ``mu + c * mu**2``. Zero gives Poisson counts.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``y``, ``x1`` to ``x3`` (each uniform from 0 to 1), ``group`` and
        ``true_mean``. The true parameters are in ``attrs["truth"]``.

    References
    ----------
    Chen, J. (2010). Semiparametric methods for the generalized linear model. PhD thesis, Virginia
    Polytechnic Institute and State University, section 3.5.
    """
    rng = np.random.default_rng(random_seed)
    group = np.repeat(np.arange(whole_number("groups", groups)), whole_number("size", size))
    x, names = rng.random((len(group), 3)), ["x1", "x2", "x3"]
    sd = np.sqrt(number("group_variance", group_variance, 0))
    truth = {"sd~group|Intercept": sd}
    if choose("shape", shape, ("sine", "linear", "additive")) == "additive":
        f = _additive(x)
    else:
        slopes = np.ones(3) if shape == "sine" else np.array([0.8, -0.5, 0.4])
        direction = slopes / np.linalg.norm(slopes)
        truth |= {f"index~{name}": value for name, value in zip(names, direction, strict=True)}
        if shape == "sine":
            f = np.cos(np.pi * (x @ direction - np.sqrt(3) / 2) / (2 * 1.645 / np.sqrt(12)))
        else:
            f = x @ slopes
            truth |= dict(zip(names, slopes, strict=True))
    mean = np.exp(1 + f + sd * rng.normal(size=groups)[group])
    columns = {"y": draw_counts(mean, dispersion, rng), **dict(zip(names, x.T, strict=True))}
    return with_truth(columns | {"group": group + 1, "true_mean": mean}, truth)


def clinical_trial(
    clinics: int = 10,
    patients: int = 4,
    *,
    parameters: str = "A",
    effect: float | None = None,
    dispersion: float = 0.0,
    omitted: float = 0.0,
    omitted_by: str = "patient",
    interaction_sd: float = 0.0,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate counts from a trial with two arms in each of several clinics.

    The log mean has an intercept, a treatment effect and a normal effect for each clinic. To
    study the power of a test of fit, `dispersion`, `omitted` and `interaction_sd` each add
    something that this model lacks.

    Parameters
    ----------
    clinics : int, default 10
        The number of clinics.
    patients : int, default 4
        The number of patients in each arm of each clinic.
    parameters : {"A", "B"}, default "A"
        "A" has the intercept 2.5, the treatment effect -1.5, and clinics with a standard deviation
        of 0.2. "B" has -0.4, 2.1 and 0.3.
    effect : float, optional
        A treatment effect in place of that of `parameters`.
    dispersion : float, default 0
        The c in the variance ``mu + c * mu**2``, which is 1 / kappa in the thesis. Zero gives
        Poisson counts.
    omitted : float, default 0
        The coefficient of the binary covariate ``v``.
    omitted_by : {"patient", "arm"}, default "patient"
        Whether ``v`` is drawn for each patient, or once for each arm of each clinic.
    interaction_sd : float, default 0
        The standard deviation of a normal effect for each arm of each clinic.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``y``, ``treatment`` (0 or 1), ``clinic`` and ``v``. The true parameters are in
        ``attrs["truth"]``.

    References
    ----------
    Hansen, A. M. (2012). Goodness-of-fit tests for autoregressive logistic regression models and
    generalized linear mixed models. PhD thesis, University of California, Riverside,
    section 7.2.

    Examples
    --------
    >>> data = bl.simulate.clinical_trial(effect=-0.5, random_seed=1)
    >>> len(data), data.attrs["truth"]["treatment"]
    (80, -0.5)
    """
    rng = np.random.default_rng(random_seed)
    intercept, slope, sd = _CLINICAL_PARAMETERS[
        choose("parameters", parameters, _CLINICAL_PARAMETERS)
    ]
    slope = slope if effect is None else number("effect", effect)
    arms = 2 * whole_number("clinics", clinics)
    arm = np.repeat(np.arange(arms), whole_number("patients", patients))
    clinic, treatment = np.divmod(arm, 2)
    v = rng.integers(2, size=len(arm))
    v = v[arm] if choose("omitted_by", omitted_by, ("patient", "arm")) == "arm" else v
    eta = intercept + slope * treatment + sd * rng.normal(size=clinics)[clinic]
    eta += number("omitted", omitted) * v
    eta += number("interaction_sd", interaction_sd, 0) * rng.normal(size=arms)[arm]
    y = draw_counts(np.exp(eta), dispersion, rng)
    truth = {"Intercept": intercept, "treatment": slope, "v": omitted, "sd~clinic|Intercept": sd}
    return with_truth({"y": y, "treatment": treatment, "clinic": clinic + 1, "v": v}, truth)


def co_clusters(
    clusters: int = 16, size: int = 5, *, parameters: str = "A", random_seed: Seed = None
) -> pd.DataFrame:
    """Simulate negative binomial counts in clusters, such as pests in the plots of an orchard.

    The log mean is an intercept plus a standard normal effect for each cluster.

    Parameters
    ----------
    clusters : int, default 16
        The number of clusters.
    size : int, default 5
        The number of counts in each cluster.
    parameters : {"A", "B"}, default "A"
        "A" has the intercept 0.5 and a kappa of 2, and "B" has 1.2 and 0.4. The variance of a
        count is ``mu + mu**2 / kappa``.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``y`` and ``cluster``. The intercept and the clusters' standard deviation are
        in ``attrs["truth"]``.

    References
    ----------
    Hansen, A. M. (2012). Goodness-of-fit tests for autoregressive logistic regression models and
    generalized linear mixed models. PhD thesis, University of California, Riverside,
    section 7.3.
    """
    rng = np.random.default_rng(random_seed)
    intercept, kappa = _SPATIAL_PARAMETERS[choose("parameters", parameters, _SPATIAL_PARAMETERS)]
    cluster = np.repeat(np.arange(whole_number("clusters", clusters)), whole_number("size", size))
    y = draw_counts(np.exp(intercept + rng.normal(size=clusters)[cluster]), 1 / kappa, rng)
    truth = {"Intercept": intercept, "sd~cluster|Intercept": 1}
    return with_truth({"y": y, "cluster": cluster + 1}, truth)
