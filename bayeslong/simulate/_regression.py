"""Designs with independent rows, from Deng (2001), Chen (2010) and Mamun (2019)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayeslong._options import choose, whole_number
from bayeslong._typing import Array, Seed
from bayeslong.errors import OptionError
from bayeslong.families.catalogue import FAMILIES
from bayeslong.families.family import Family
from bayeslong.simulate._draws import draw_counts, number, numbers, with_truth

__all__ = ["counts", "log_concave", "regression", "selection", "sparse_binomial"]

#: The families of Mamun's designs, with the dispersion that each has there.
_DISPERSIONS = {
    "gaussian": 2.0,
    "poisson": 0.0,
    "negative_binomial": 0.03,
    "binomial": 0.0,
    "beta_binomial": 1 / 9,
}
#: A beta shape must be positive, even where a probability has rounded to 0 or 1.
_SMALLEST_SHAPE = 1e-300


def _family(name: str) -> Family:
    return FAMILIES[choose("family", name, _DISPERSIONS)]


def _response(
    family: Family,
    mu: Array,
    trials: int,
    dispersion: float | None,
    zero_inflation: float,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """The column ``y``, and ``trials`` if the family has them. Then `mu` is a probability."""
    d = _DISPERSIONS[family.name] if dispersion is None else number("dispersion", dispersion, 0)
    omega = number("zero_inflation", zero_inflation, 0, 1)
    if not family.discrete:
        if omega:
            raise OptionError(f"zero_inflation needs a discrete family, not {family.name!r}.")
        return {"y": family.draw(rng, trials, mu, d)}
    at_risk = rng.random(len(mu)) >= omega
    if not family.support.has_trials:
        return {"y": at_risk * draw_counts(mu, d, rng)}
    if d:
        mu = np.asarray(rng.beta(*np.maximum([mu / d, (1 - mu) / d], _SMALLEST_SHAPE)))
    return {"y": at_risk * rng.binomial(whole_number("trials", trials), mu), "trials": trials}


def regression(
    n: int = 50,
    *,
    family: str = "poisson",
    coefficients: Sequence[float] = (1.0, -1.0),
    effect: float = 0.0,
    trials: int = 40,
    dispersion: float | None = None,
    zero_inflation: float = 0.0,
    correlation: float = 0.0,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate independent responses, for a study of the test of one added covariate.

    Parameters
    ----------
    n : int, default 50
        The number of rows.
    family : str, default "poisson"
        "gaussian", "poisson", "negative_binomial", "binomial" or "beta_binomial". The link is the
        identity, the log or the logit.
    coefficients : sequence of float, default (1, -1)
        The intercept, and then the slopes of ``x1``, ``x2`` and so on.
    effect : float, default 0
        The slope of one further covariate. With the default `coefficients` that is ``x2``.
    trials : int, default 40
        The number of trials in each row, for the two binomial families.
    dispersion : float, optional
        For "gaussian" it is the variance, 2 by default. For counts it is the c in the variance
        ``mu + c * mu**2``, which is 0.03 by default for "negative_binomial". For successes it is
        the theta in the beta shapes ``p / theta`` and ``(1 - p) / theta``, which is 1/9 by default
        for "beta_binomial". "poisson" and "binomial" have 0 by default, and a positive value makes
        them over-dispersed.
    zero_inflation : float, default 0
        The probability of a structural zero. The thesis' odds of 0.25 are a probability of 0.2.
    correlation : float, default 0
        The correlation of every two covariates.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The column ``y``, the standard normal covariates and, for the binomial families,
        ``trials``. The coefficients are in ``attrs["truth"]``.

    References
    ----------
    Mamun, M. A. A. (2019). Analysis of longitudinal data and model selection. PhD thesis,
    University of Windsor, chapters 5 and 6.

    Examples
    --------
    >>> bl.simulate.regression(effect=0.3, random_seed=1).attrs["truth"]
    {'Intercept': 1.0, 'x1': -1.0, 'x2': 0.3}
    """
    rng, n = np.random.default_rng(random_seed), whole_number("n", n)
    beta = np.append(numbers("coefficients", coefficients), number("effect", effect))
    shared = number("correlation", correlation, 0, 1)
    x = rng.normal(size=(n, len(beta)))
    x = np.sqrt(shared) * x[:, :1] + np.sqrt(1 - shared) * x[:, 1:]
    distribution, mu = _family(family), beta[0] + x @ beta[1:]
    if distribution.discrete:
        mu = special.expit(mu) if distribution.support.has_trials else np.exp(mu)
    names = [f"x{k}" for k in range(1, len(beta))]
    response = _response(distribution, mu, trials, dispersion, zero_inflation, rng)
    truth = dict(zip(["Intercept", *names], beta, strict=True))
    if zero_inflation:
        truth["zero~Intercept"] = special.logit(zero_inflation)
    return with_truth(response | dict(zip(names, x.T, strict=True)), truth)


def selection(
    n: int = 50,
    *,
    family: str = "poisson",
    effect: float = 0.0,
    intercept: float = 1.0,
    trials: int = 40,
    dispersion: float | None = None,
    zero_inflation: float = 0.0,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate independent responses, for a study of selection among four covariates.

    The slopes of ``x2``, ``x3`` and ``x4`` are -0.3, 0.2 and 0.3. For successes without zero
    inflation they are 0.2, -0.1 and -0.2.

    Parameters
    ----------
    n : int, default 50
        The number of rows.
    family : str, default "poisson"
        "gaussian", "poisson", "negative_binomial", "binomial" or "beta_binomial". The link is the
        identity, the log or the logit.
    effect : float, default 0
        The slope of ``x1``.
    intercept : float, default 1
        The intercept, which the thesis does not state.
    trials : int, default 40
        The number of trials in each row, for the two binomial families.
    dispersion : float, optional
        The variance or the over-dispersion, with the meaning and the defaults of `regression`.
    zero_inflation : float, default 0
        The probability of a structural zero.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The column ``y``, the standard normal ``x1`` to ``x4`` and, for the binomial families,
        ``trials``. The coefficients are in ``attrs["truth"]``.

    References
    ----------
    Mamun, M. A. A. (2019). Analysis of longitudinal data and model selection. PhD thesis,
    University of Windsor, chapters 5 and 6.
    """
    successes = _family(family).support.has_trials and not zero_inflation
    *middle, last = (0.2, -0.1, -0.2) if successes else (-0.3, 0.2, 0.3)
    return regression(
        n,
        family=family,
        coefficients=(number("intercept", intercept), number("effect", effect), *middle),
        effect=last,
        trials=trials,
        dispersion=dispersion,
        zero_inflation=zero_inflation,
        random_seed=random_seed,
    )


def counts(
    n: int = 100,
    *,
    mu: float = 2.0,
    trials: int | None = None,
    dispersion: float = 0.0,
    zero_inflation: float = 0.0,
    mixing: str = "conjugate",
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate counts with no covariate, for studies of tests of excess zeros and over-dispersion.

    Parameters
    ----------
    n : int, default 100
        The number of rows.
    mu : float, default 2
        The mean of the counts that are not structural zeros.
    trials : int, optional
        If given, the counts are successes in this many trials, with probability ``mu / trials``.
    dispersion : float, default 0
        For counts, the c in the variance ``mu + c * mu**2``. For successes, the theta in the beta
        shapes ``p / theta`` and ``(1 - p) / theta``. Zero gives Poisson or binomial counts.
    zero_inflation : float, default 0
        The probability of a structural zero.
    mixing : {"conjugate", "lognormal"}, default "conjugate"
        How an over-dispersed mean varies. "conjugate" gives negative binomial or beta-binomial
        counts. "lognormal" gives the same variance by a log-normal mean, and takes no `trials`.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The column ``y``, and ``trials`` if there are any.

    References
    ----------
    Deng, D. (2001). Goodness-of-fit, score test, zero-inflation and over-dispersion in generalized
    linear models. PhD thesis, University of Windsor, chapters 5 and 6.
    """
    rng = np.random.default_rng(random_seed)
    upper_limit = np.inf if trials is None else whole_number("trials", trials)
    mean = np.full(whole_number("n", n), number("mu", mu, 0, upper_limit) / (trials or 1))
    if choose("mixing", mixing, ("conjugate", "lognormal")) == "lognormal":
        if trials is not None:
            raise OptionError("mixing='lognormal' is for counts without trials.")
        variance, dispersion = np.log1p(number("dispersion", dispersion, 0)), 0.0
        mean = mean * rng.lognormal(-variance / 2, np.sqrt(variance), n)
    family = _family("poisson" if trials is None else "binomial")
    return with_truth(_response(family, mean, trials or 1, dispersion, zero_inflation, rng), {})


def sparse_binomial(
    n: int = 50,
    *,
    trials: int = 5,
    link: str = "logit",
    correlation: float = 0.0,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate binomial rows with few trials each, for studies of tests of fit.

    The thesis says only that its covariate has a very strong effect. Here ``x`` is evenly spaced,
    so that the probability runs from 0.05 to 0.95. The intercept is 0 and the slope is 1.

    Parameters
    ----------
    n : int, default 50
        The number of rows.
    trials : int, default 5
        The number of trials in each row.
    link : {"logit", "cloglog"}, default "logit"
        The scale on which the probability is linear in ``x``.
    correlation : float, default 0
        The correlation of two trials in one row. Zero gives binomial counts, and more gives
        beta-binomial ones.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``y``, ``trials`` and ``x``. The coefficients are in ``attrs["truth"]``.

    References
    ----------
    Deng, D. (2001). Goodness-of-fit, score test, zero-inflation and over-dispersion in generalized
    linear models. PhD thesis, University of Windsor, chapters 3 and 4.
    """
    rng, ends = np.random.default_rng(random_seed), np.array([0.05, 0.95])
    logit = choose("link", link, ("logit", "cloglog")) == "logit"
    first, last = special.logit(ends) if logit else np.log(-np.log1p(-ends))
    x = np.linspace(first, last, whole_number("n", n))
    mean = special.expit(x) if logit else -np.expm1(-np.exp(x))
    rho = number("correlation", correlation, 0, 1)
    response = _response(_family("binomial"), mean, trials, rho / (1 - rho), 0.0, rng)
    return with_truth(response | {"x": x}, {"Intercept": 0, "x": 1})


def log_concave(
    n: int = 40,
    *,
    slope: float = 2.0,
    errors: str = "normal",
    scale: float = 1.0,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a straight line through zero, with normal or skewed errors.

    Parameters
    ----------
    n : int, default 40
        The number of rows.
    slope : float, default 2
        The slope of the line.
    errors : {"normal", "gamma"}, default "normal"
        Standard normal errors, or gamma errors of shape 2, whose mean is also 2.
    scale : float, default 1
        The factor by which the errors are multiplied.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``y`` and ``x``, which is uniform from -2 to 2. ``attrs["truth"]`` has the
        coefficient of a `LogConcaveGLM`, which is ``slope / scale**2``. With gamma errors that
        model holds only if the slope is 0, so otherwise no truth is given.

    References
    ----------
    Chen, J. (2010). Semiparametric methods for the generalized linear model. PhD thesis, Virginia
    Polytechnic Institute and State University, chapter 2.
    """
    rng, n = np.random.default_rng(random_seed), whole_number("n", n)
    normal = choose("errors", errors, ("normal", "gamma")) == "normal"
    slope, scale = number("slope", slope), number("scale", scale, 1e-100)
    x = rng.uniform(-2, 2, n)
    y = slope * x + scale * (rng.normal(size=n) if normal else rng.gamma(2.0, size=n))
    return with_truth({"y": y, "x": x}, {"x": slope / scale**2} if normal or not slope else {})
