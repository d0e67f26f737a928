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
    """Mamun's (2019, chapters 5 and 6) design for the test of one added covariate.

    The columns are ``y``, standard normal ``x1``, ``x2``, ... and, for the binomial families,
    ``trials``. The link is the identity, log or logit.

    Parameters
    ----------
    family
        "gaussian", "poisson", "negative_binomial", "binomial" or "beta_binomial".
    coefficients, effect
        The intercept and the first slopes; and the slope of one more covariate, by default ``x2``.
    dispersion
        For "gaussian" the variance (2 by default). For counts c, in the variance ``mu + c mu**2``
        (0.03 for "negative_binomial"). For successes theta, in the beta shapes ``p / theta`` and
        ``(1 - p) / theta`` (1/9 for "beta_binomial"). It is 0 by default for "poisson" and
        "binomial", which a positive value turns into their over-dispersed forms.
    zero_inflation
        The probability of a structural zero. Mamun's odds of 0.25 are 0.2.
    correlation
        That of every two covariates.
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
    """Mamun's (2019, chapters 5 and 6) design for selection among four covariates.

    ``x1`` has the slope `effect`. ``x2`` to ``x4`` have -0.3, 0.2 and 0.3, or 0.2, -0.1 and -0.2
    for successes without zero inflation. The thesis does not state the intercept. The columns and
    the other arguments are those of `regression`.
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
    """Deng's (2001, chapters 5 and 6) design for tests of zero inflation and over-dispersion.

    The column ``y`` holds counts of mean `mu` before zero inflation, with no covariate. With
    `trials` they are successes, of probability ``mu / trials``. `dispersion` and `zero_inflation`
    are as in `regression`. ``mixing="lognormal"`` gives counts the same variance through a
    log-normal mean, where "conjugate" has a gamma.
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
    """Deng's (2001, chapters 3 and 4) design for goodness of fit with few trials in each row.

    The columns are ``y``, ``trials`` and ``x``. The thesis says only that its covariate has a very
    strong effect; here ``x`` is evenly spaced so that the probability runs from 0.05 to 0.95, with
    intercept 0 and slope 1 on the scale of the "logit" or "cloglog" `link`. `correlation` is that
    of two trials in one row: 0 is binomial, and more is beta-binomial.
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
    """Chen's (2010, chapter 2) design: ``y = slope * x + error``, with ``x`` uniform on (-2, 2).

    The errors are `scale` times a standard "normal" or a "gamma" of shape 2. With normal errors the
    true coefficient of a `LogConcaveGLM` is ``slope / scale**2``; with gamma errors that model
    holds only when the slope is 0.
    """
    rng, n = np.random.default_rng(random_seed), whole_number("n", n)
    normal = choose("errors", errors, ("normal", "gamma")) == "normal"
    slope, scale = number("slope", slope), number("scale", scale, 1e-100)
    x = rng.uniform(-2, 2, n)
    y = slope * x + scale * (rng.normal(size=n) if normal else rng.gamma(2.0, size=n))
    return with_truth({"y": y, "x": x}, {"x": slope / scale**2} if normal or not slope else {})
