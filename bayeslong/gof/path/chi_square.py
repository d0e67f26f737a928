"""Hansen's (2012) chi-square test of a transition model, on the paths that subjects take."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import plural, show, warn
from bayeslong._options import whole_number
from bayeslong._typing import Array, Seed
from bayeslong.engine.resample import Resampled, resample
from bayeslong.errors import EstimationError, InferenceWarning, OptionError
from bayeslong.gof.applicability import require_fit
from bayeslong.gof.path.bins import SMALLEST_COUNT, pearson
from bayeslong.gof.path.path_table import PathSection, PathTable, PoolingRules
from bayeslong.gof.path.stretches import Stretches, scheduled, stratify
from bayeslong.models.alr import ALR, ALRFit
from bayeslong.models.alr.series import unique_rows
from bayeslong.models.alr.trellis import path_count
from bayeslong.results.signatures import documented_like
from bayeslong.results.testing import TestResult

#: Series with more paths than this are cut into windows of `_WINDOW` visits, unless told otherwise.
_MAX_PATHS, _WINDOW = 4096, 3
#: Cochran's rule for a chi-square: no expected count below 1, and at most a fifth below 5.
_MIN_EXPECTED, _SMALL, _MAX_SHARE_SMALL = 1, 5, 0.2


def _count_option(option: str, value: Any, *, zero: bool) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and 0 <= value < np.inf and (zero or value > 0):
        return float(value)
    least = "0 or more" if zero else "above 0"
    raise OptionError(f"{option}={show(value)} must be an expected count, {least}.")


def _optional_number(option: str, value: Any, least: int) -> int | None:
    return None if value is None else whole_number(option, value, least)


def _stretches(
    fit: ALRFit, given: int | None, visits: int | None, schedule: Any, window: int | None
) -> tuple[Stretches, list[str]]:
    series, notes = fit.model.rows.series, []
    lengths = scheduled(series, schedule, visits)
    longest = int(np.clip(lengths.max() - (given or 1), 0, _MAX_PATHS))
    long = longest > _WINDOW and path_count(series.states, longest) > _MAX_PATHS
    if window is None and visits is None and long:
        window = _WINDOW
        notes.append(f"The series have over {_MAX_PATHS:,} paths, too many to test whole.")
    if given is None:
        given = 1 if window is None else max(fit.model.options["lags"], 1)
    stretches = Stretches.of(series, lengths, given, window)
    stretches.refuse_gaps(series)
    if window is not None:
        notes.append(
            f"It tests {plural(len(stretches.steps), 'window')} of {plural(window, 'visit')}."
        )
    return stretches, notes


def _sparseness_warning(table: PathTable, expected: Array) -> str:
    """What is wrong with the counts for a chi-square, if anything. A row's only bin is exact."""
    counts = expected[np.bincount(table.rows)[table.rows] > 1]
    if counts.min() >= _MIN_EXPECTED and np.mean(counts < _SMALL) <= _MAX_SHARE_SMALL:
        return ""
    return (
        f"{(counts < _SMALL).sum()} of {len(counts)} expected counts are below {_SMALL}, and the "
        f"least is {counts.min():.2g}, so the chi-square p-value is doubtful. Pass replicates=999 "
        "for the bootstrap."
    )


def _count_table(observed: Array, expected: Array, index: pd.Index) -> pd.DataFrame:
    residual = (observed - expected) / np.sqrt(np.maximum(expected, SMALLEST_COUNT))
    columns = {"observed": observed.astype(int), "expected": expected, "residual": residual}
    return pd.DataFrame(columns, index)


@documented_like(ALRFit.check)
def path_chi2(
    fit: ALRFit,
    *,
    given: int | None = None,
    visits: int | None = None,
    schedule: Any = None,
    window: int | None = None,
    strata: Sequence[str] | None = None,
    quantiles: int | None = None,
    row_threshold: int = 10,
    cutoff: float = 5.0,
    min_last: float = 1.0,
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
) -> TestResult:
    """Test a transition model by the observed and expected counts of whole paths.

    This is the test of Hansen (2012). Subjects form rows by their start and covariates, and each
    row's paths are pooled into bins, the likeliest first. The model is refitted to the bins, since
    Pearson's statistic is otherwise not chi-square. Its degrees of freedom are the bins, less the
    rows, less the number of parameters that the bins identify. With none left, the test is refused.

    Parameters
    ----------
    fit : ALRFit
        A fitted `ALR`.

    Returns
    -------
    TestResult
        Its ``table`` has the ``observed`` and ``expected`` counts and the ``residual`` of each row
        and bin, and ``bins`` lists all the ``groups`` and ``paths`` of each. It also has
        ``n_rows``, ``n_bins``, ``rank``, the refitted ``params``, the ``statistic_at_fit`` before
        the refit, ``pvalue_asymptotic``, and the numbers of the bootstrap's ``replicates`` that
        worked and that ``failed``.

    Notes
    -----
    Expected counts always use each subject's exact covariates. A continuous covariate therefore
    gives rows of unlike subjects, which makes the chi-square p-value somewhat too large. Covariates
    that change are needed at every scheduled visit, even after absorption; where they are absent
    they are carried forward, with a warning. Series of different scheduled lengths never share a
    row. A window starts from the states before it, so windows test only the last tier.

    With ``(1 | subject)``, each whole path's probability is averaged over the effect, given any
    modelled visits before the path. The effects' standard deviation is refitted too, and counts as
    a parameter unless the refit puts it at zero.

    A missed visit hides a subject's path, so the test is refused if one falls among the tested
    visits. A refit is much slower when the bins barely identify the parameters.

    References
    ----------
    Hansen (2012). Goodness-of-Fit Tests for Autoregressive Logistic Regression Models and
    Generalized Linear Mixed Models. PhD thesis, University of California, Riverside.

    Examples
    --------
    >>> data = bl.simulate.transitions(400, random_seed=1)
    >>> options = {"lags": 2, "logit": "ordinal", "absorbing": -1}
    >>> fit = bl.ALR("y ~ V + W", data, subject="subject", time="visit", **options).fit()
    >>> test = bl.gof.path_chi2(fit)
    >>> test.n_bins, test.n_rows, test.rank, test.df
    (43, 8, 11, 24)
    """
    require_fit(fit, "path_chi2", [ALR])
    rules = PoolingRules(
        whole_number("row_threshold", row_threshold, 0),
        _count_option("cutoff", cutoff, zero=False),
        _count_option("min_last", min_last, zero=True),
    )
    given, window = _optional_number("given", given, 1), _optional_number("window", window, 1)
    visits, quantiles = (
        _optional_number("visits", visits, 2),
        _optional_number("quantiles", quantiles, 2),
    )
    replicates = _optional_number("replicates", replicates, 0)
    fit.warn_if_unconverged("The path test")
    model, params, series = fit.model, fit.estimate.finite, fit.model.rows.series
    stretches, notes = _stretches(fit, given, visits, schedule, window)
    last = series.panel.starts[stretches.subjects] + stretches.visits - 1
    starts = len(unique_rows(np.column_stack([stretches.steps, series.codes[last]]))[0])
    groups = stratify(model, stretches, starts, strata, quantiles)
    lengths = (np.flatnonzero(stretches.steps == length) for length in np.unique(stretches.steps))
    table = PathTable(
        model, params, [PathSection(model, params, stretches, x, groups, rules) for x in lengths]
    )

    bins, rows, rank = len(table.rows), int(table.rows[-1]) + 1, table.rank(table.start)
    if bins - rows - rank <= 0:
        raise EstimationError(
            f"The path test has no degrees of freedom: {plural(bins, 'bin')}, less "
            f"{plural(rows, 'row')}, less {plural(rank, 'identified parameter')}. The model can "
            "reproduce the table whatever the data. Try a lower cutoff= with the bootstrap "
            "(replicates=999), fewer strata=, or for long series window=3."
        )
    point, expected = table.refit(table.observed)
    statistic, rank = pearson(table.observed, expected), table.rank(point)
    df = bins - rows - rank
    pvalue = asymptotic = float(scipy.stats.chi2.sf(statistic, df))
    bootstrap = Resampled([], [])
    if replicates:
        options: Any = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
        bootstrap = resample(table.replicate, replicates, **options)
        pvalue = bootstrap.pvalue(statistic)
        notes.append(bootstrap.note())
    elif warning := _sparseness_warning(table, expected):
        notes.append(warning)
        warn(warning, InferenceWarning)
    if not replicates and any(section.mixed for section in table.sections):
        differences = "covariates or earlier visits" if model.has_effects else "covariates"
        notes.append(
            f"Its rows mix subjects with different {differences}, which makes the chi-square "
            "p-value somewhat too large; the bootstrap (replicates=999) allows for that."
        )
    contents = table.contents()
    return TestResult(
        "Path test",
        statistic,
        pvalue,
        df,
        finding="paths that the model does not explain",
        symbol="X2",
        failure=fit.failure,
        notes=[f"Its table has {plural(bins, 'bin')} in {plural(rows, 'row')}.", *notes],
        table=_count_table(table.observed, expected, contents.index),
        bins=contents,
        n_rows=rows,
        n_bins=bins,
        rank=rank,
        params=pd.Series(table.params(point), fit.estimate.names, name="estimate"),
        statistic_at_fit=pearson(table.observed, table.at_fit),
        pvalue_asymptotic=asymptotic,
        **bootstrap.counts,
    )
