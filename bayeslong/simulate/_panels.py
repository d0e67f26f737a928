"""Correlated counts and measurements, and Nadarajah's (2016) designs for marginal models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz

from bayeslong._options import choose, enforce_limit, whole_number
from bayeslong._typing import Array, Seed
from bayeslong.errors import OptionError
from bayeslong.families.catalogue import FAMILIES
from bayeslong.simulate._draws import number, numbers, with_truth

__all__ = ["continuous_panel", "correlated_counts", "count_panel", "selection_panel"]

_CORRELATIONS = ("ar1", "ma1", "exchangeable", "independence")

#: Above this, double precision cannot hold every whole number that a count might be.
_LARGEST_MEAN = 1e15
#: An innovation's mean may be negative by this share of the subject's largest, through rounding.
_ROUNDING = 1e-12
#: After this many draws of a subject's covariates, means that are still impossible are an error.
_MAX_REDRAWS = 2000


def _innovation_means(mean: Array, correlation: str, rho: float) -> Array:
    """The mean of each visit's innovation: the part of its count not carried over by thinning."""
    innovation = mean.copy()
    if correlation == "ar1":
        innovation[:, 1:] -= rho * mean[:, :-1]
    elif correlation == "exchangeable":
        innovation -= rho * mean[:, :1]
    elif correlation == "ma1":
        innovation[:, 0] /= 1 + rho
        for t in range(1, mean.shape[1]):
            innovation[:, t] -= rho * innovation[:, t - 1]
    return innovation


def correlated_counts(
    mean: Any,
    correlation: str = "ar1",
    rho: float = 0.5,
    *,
    dispersion: float = 0.0,
    random_seed: Seed = None,
) -> Any:
    """Draw Poisson counts that have the given means, and are correlated within each subject.

    Each count carries over a random share of an earlier one (binomial thinning), and adds a new
    Poisson count to it.

    Parameters
    ----------
    mean : array_like
        The means, with a row for each subject and a column for each visit. A mean that falls below
        what the earlier counts carry over is an error.
    correlation : {"ar1", "ma1", "exchangeable", "independence"}, default "ar1"
        The form of the correlation; see the notes.
    rho : float, default 0.5
        The share that is carried over, from 0 to below 1.
    dispersion : float, default 0
        The variance of a gamma multiplier, of mean one, on all of a subject's means. The variance
        of a count is then ``mu + dispersion * mu**2``, and the covariance of two visits gains
        ``dispersion * mu_t * mu_u``.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    ndarray
        Whole numbers, in the shape of `mean`.

    Notes
    -----
    Without over-dispersion, the correlation of a visit u with a later visit t is:

    - ``rho**(t - u) * sqrt(mu_u / mu_t)`` for "ar1";
    - ``rho * mu_1 / sqrt(mu_t * mu_u)`` for "exchangeable";
    - ``rho / (1 + rho)`` for "ma1", if the visits are adjacent and the means are constant in time.
      At longer lags it is zero.

    References
    ----------
    McKenzie, E. (1988). Some ARMA models for dependent sequences of Poisson counts. Advances in
    Applied Probability, 20, 822-835.

    Sutradhar, B. C. (2011). Dynamic Mixed Models for Familial Longitudinal Data. Springer.

    Examples
    --------
    >>> y = bl.simulate.correlated_counts(np.full((20_000, 3), 4.0), "ar1", 0.5, random_seed=1)
    >>> np.corrcoef(y.T)[0, :2].round(1).tolist()
    [1.0, 0.5]
    """
    rng, rho = np.random.default_rng(random_seed), number("rho", rho, 0, 1)
    choose("correlation", correlation, _CORRELATIONS)
    mean = np.array(mean, dtype=float)
    if mean.ndim != 2 or not mean.size or not ((mean >= 0) & (mean < _LARGEST_MEAN)).all():
        raise OptionError(
            "mean must be a matrix with a row for each subject and a column for each visit, of "
            "numbers from 0 to 1e15."
        )
    innovation = _innovation_means(mean, correlation, rho)
    if (impossible := innovation < -_ROUNDING * mean.max(axis=1, keepdims=True)).any():
        subject, visit = np.argwhere(impossible)[0]
        raise OptionError(
            f"No {correlation} counts with rho={rho:g} have these means: for subject {subject + 1} "
            f"the mean falls to {mean[subject, visit]:.3g} at visit {visit + 1}, below what the "
            "earlier counts carry over. Lower rho, or let the means change more slowly."
        )
    frailty = np.ones((len(mean), 1))
    if number("dispersion", dispersion, 0) > 0:
        frailty = rng.gamma(1 / dispersion, dispersion, frailty.shape)
    y = rng.poisson(frailty * innovation.clip(0))
    if correlation == "ar1":
        for t in range(1, y.shape[1]):
            y[:, t] += rng.binomial(y[:, t - 1], rho)
    elif correlation == "ma1":
        y += np.c_[rng.poisson(rho * frailty * innovation[:, :1]), rng.binomial(y[:, :-1], rho)]
    elif correlation == "exchangeable":
        # All visits share one thinned count. Thinning it again for each would give rho^2.
        y += rng.poisson(rho * frailty * mean[:, :1])
    return y


def _errors(
    shape: tuple[int, ...], correlation: str, rho: float, errors: str, rng: np.random.Generator
) -> Array:
    """Errors of variance one, with exactly the correlation `rho` at lag 1."""
    lags, rho = np.arange(shape[1]), number("rho", rho, -1, 1)
    autocorrelations = {
        "ar1": rho**lags,
        "ma1": rho * (lags == 1),
        "exchangeable": rho + 0.0 * lags,
    }
    autocorrelation = autocorrelations.get(
        choose("correlation", correlation, _CORRELATIONS), 0.0 * lags
    )
    try:
        root = np.linalg.cholesky(toeplitz(np.r_[1.0, autocorrelation[1:]]))
    except np.linalg.LinAlgError:
        raise OptionError(
            f"With {shape[1]} visits the {correlation} correlation with rho={rho:g} is not "
            "positive definite. Bring rho nearer to zero."
        ) from None
    noise = rng.standard_normal(shape)
    if choose("errors", errors, ("normal", "skewed")) == "skewed":
        noise = (noise**2 - 1) / np.sqrt(2)
    return noise @ root.T


def _covariate_shape(
    subjects: int, visits: int, beta: Array, stationary: bool
) -> tuple[int, int, int]:
    """The shape of the covariates that are to be drawn."""
    subjects, visits = whole_number("subjects", subjects), whole_number("visits", visits)
    cells = visits * max(subjects * (len(beta) + 3), visits)
    enforce_limit("DESIGN_CELLS", cells, "Rows times columns", "Use fewer subjects or visits.")
    return subjects, 1 if stationary else visits, len(beta)


def _frame(y: Any, x: Array, beta: Array) -> pd.DataFrame:
    subject, visit = np.indices(y.shape).reshape(2, -1) + 1
    x = np.broadcast_to(x, (*y.shape, len(beta))).reshape(-1, len(beta))
    names = [f"x{k + 1}" for k in range(len(beta))]
    columns = {"subject": subject, "visit": visit, "y": y.ravel()}
    columns |= dict(zip(names, x.T.copy(), strict=True))
    return with_truth(columns, dict(zip(names, beta, strict=True)))


def _count_frame(
    draw: Any, shape: tuple[int, int, int], visits: int, beta: Array, **options: Any
) -> pd.DataFrame:
    """Counts on covariates from `draw`, redrawn for the subjects whose means are impossible."""
    x, rho = draw(shape), number("rho", options["rho"], 0, 1)
    pending = np.arange(len(x))
    for _ in range(_MAX_REDRAWS):
        innovation = _innovation_means(np.exp(x[pending] @ beta), options["correlation"], rho)
        if not len(pending := pending[(innovation < 0).any(axis=1)]):
            break
        x[pending] = draw((len(pending), *shape[1:]))
    mean = np.broadcast_to(np.exp(x @ beta), (len(x), visits))
    return _frame(correlated_counts(mean, **options), x, beta)


def count_panel(
    subjects: int = 100,
    *,
    visits: int = 4,
    beta: Sequence[float] = (0.3, 0.2),
    correlation: str = "ar1",
    rho: float = 0.5,
    dispersion: float = 0.0,
    stationary: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate repeated counts for a marginal model, with a log link and no intercept.

    Parameters
    ----------
    subjects : int, default 100
        The number of subjects.
    visits : int, default 4
        The number of visits of each subject.
    beta : sequence of float, default (0.3, 0.2)
        The coefficients. There is one standard normal covariate for each.
    correlation : {"ar1", "ma1", "exchangeable", "independence"}, default "ar1"
        The form of the correlation within a subject, as in `correlated_counts`.
    rho : float, default 0.5
        The parameter of that correlation.
    dispersion : float, default 0
        The variance of a gamma multiplier on each subject's means. The thesis' over-dispersed
        counts have 0.25.
    stationary : bool, default True
        Whether the covariates are constant in time. If not, they are drawn for each visit, and are
        drawn again for a subject whose mean would fall faster than the correlation allows.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``subject``, ``visit``, ``y``, ``x1``, ``x2`` and so on. The coefficients are
        in ``attrs["truth"]``.

    References
    ----------
    Nadarajah, T. (2016). Empirical likelihood based longitudinal studies. PhD thesis, Memorial
    University, chapter 3.

    Examples
    --------
    >>> data = bl.simulate.count_panel(50, random_seed=1)
    >>> data.shape, data.attrs["truth"]
    ((200, 5), {'x1': 0.3, 'x2': 0.2})
    """
    rng, values = np.random.default_rng(random_seed), numbers("beta", beta)
    shape = _covariate_shape(subjects, visits, values, stationary)
    options = {"correlation": correlation, "rho": rho, "dispersion": dispersion, "random_seed": rng}
    return _count_frame(rng.standard_normal, shape, visits, values, **options)


def continuous_panel(
    subjects: int = 100,
    *,
    visits: int = 4,
    beta: Sequence[float] = (0.4, 0.5),
    correlation: str = "ar1",
    rho: float = 0.5,
    errors: str = "normal",
    stationary: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate repeated measurements with a linear mean, no intercept and errors of variance one.

    Parameters
    ----------
    subjects : int, default 100
        The number of subjects.
    visits : int, default 4
        The number of visits of each subject.
    beta : sequence of float, default (0.4, 0.5)
        The coefficients. There is one standard normal covariate for each.
    correlation : {"ar1", "ma1", "exchangeable", "independence"}, default "ar1"
        The form of the errors' correlation within a subject.
    rho : float, default 0.5
        The correlation of adjacent visits.
    errors : {"normal", "skewed"}, default "normal"
        Skewed errors are made of standardised chi-squares on one degree of freedom.
    stationary : bool, default True
        Whether the covariates are constant in time. If not, they are drawn for each visit.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``subject``, ``visit``, ``y``, ``x1``, ``x2`` and so on. The coefficients are
        in ``attrs["truth"]``.

    References
    ----------
    Nadarajah, T. (2016). Empirical likelihood based longitudinal studies. PhD thesis, Memorial
    University, section 3.6.
    """
    rng, values = np.random.default_rng(random_seed), numbers("beta", beta)
    x = rng.standard_normal(_covariate_shape(subjects, visits, values, stationary))
    return _frame(
        x @ values + _errors((subjects, visits), correlation, rho, errors, rng), x, values
    )


def selection_panel(
    subjects: int = 100,
    *,
    visits: int = 4,
    family: str = "poisson",
    correlation: str = "ar1",
    rho: float = 0.5,
    dispersion: float = 0.0,
    errors: str = "normal",
    stationary: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate repeated responses on which only three of several covariates have an effect.

    The covariates are standard normal, and those numbered i and j have the correlation
    ``0.5**abs(i - j)``. There is no intercept.

    Parameters
    ----------
    subjects : int, default 100
        The number of subjects.
    visits : int, default 4
        The number of visits of each subject.
    family : {"poisson", "gaussian"}, default "poisson"
        Counts have the coefficients (0.5, 0.5, 0.6, 0, 0) on the log scale, and their ``x1`` is 0
        or 1 with equal probability. Measurements have (3, 1.5, 0, 0, 2, 0, 0, 0).
    correlation : {"ar1", "ma1", "exchangeable", "independence"}, default "ar1"
        The form of the correlation within a subject.
    rho : float, default 0.5
        Its parameter, as in `count_panel` or `continuous_panel`.
    dispersion : float, default 0
        For counts, the variance of a gamma multiplier on each subject's means.
    errors : {"normal", "skewed"}, default "normal"
        For measurements. Normal errors have variance 1. Skewed ones are made of centred
        chi-squares on one degree of freedom, and have variance 2.
    stationary : bool, default True
        Whether the covariates are constant in time, as in `count_panel`.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``subject``, ``visit``, ``y``, and ``x1`` to ``x5`` or ``x8``. The coefficients
        are in ``attrs["truth"]``.

    References
    ----------
    Nadarajah, T. (2016). Empirical likelihood based longitudinal studies. PhD thesis, Memorial
    University, section 4.6.
    """
    rng = np.random.default_rng(random_seed)
    counts = FAMILIES[choose("family", family, ("poisson", "gaussian"))].discrete
    beta = np.array([0.5, 0.5, 0.6, 0, 0] if counts else [3, 1.5, 0, 0, 2, 0, 0, 0])
    shape = _covariate_shape(subjects, visits, beta, stationary)
    root = np.linalg.cholesky(toeplitz(0.5 ** np.arange(len(beta))))

    def draw(size: tuple[int, ...]) -> Array:
        x = rng.standard_normal(size) @ root.T
        if counts:
            x[..., 0] = rng.integers(2, size=size[:2])
        return x

    skewed = choose("errors", errors, ("normal", "skewed")) == "skewed"
    if counts:
        if skewed:
            raise OptionError("errors applies only to family='gaussian'.")
        options = {"correlation": correlation, "rho": rho, "dispersion": dispersion}
        return _count_frame(draw, shape, visits, beta, random_seed=rng, **options)
    if dispersion:
        raise OptionError("dispersion applies only to family='poisson'.")
    x = draw(shape)
    noise = np.sqrt(1 + skewed) * _errors((subjects, visits), correlation, rho, errors, rng)
    return _frame(x @ beta + noise, x, beta)
