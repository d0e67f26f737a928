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
from bayeslong.gof.path.bins import SMALLEST_COUNT, pearson
from bayeslong.gof.path.path_table import PathSection, PathTable, PoolingRules
from bayeslong.gof.path.stretches import Stretches, scheduled, stratify
from bayeslong.models.alr import ALRFit
from bayeslong.models.alr.series import unique_rows
from bayeslong.models.alr.trellis import path_count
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
    """Test a transition model by the observed and expected counts of whole paths (Hansen 2012).

    Subjects form rows by their start and covariates, and each row's paths are pooled into bins.
    The model is refitted to the bins, and Pearson's statistic is referred to chi-square on the
    bins, less the rows, less the number of parameters that the bins identify.

    Parameters
    ----------
    fit
        A fitted `ALR`.
    given
        The first visits, which make a subject's start: one, or before windows the number of lags.
    visits
        Test only this many visits, of the subjects scheduled for at least as many.
    schedule
        The visits that subjects would have made if not absorbed: a number, a dict or Series by
        subject, or "rows" if the table lists them all. It is needed if there are absorbing states
        and the survivors' series differ in length. Different lengths never share a row.
    window
        Cut each series into blocks of this many visits, each of which counts as a subject. By
        default, series with over 4,096 paths are cut into blocks of 3.
    strata
        The covariates that split the rows, at their values at the start; by default all. Expected
        counts always use each subject's exact covariates at every visit.
    quantiles
        The number of groups for a covariate with over four values; by default 2 to 4, by the size
        of the data.
    row_threshold
        While a row has this many subjects or fewer, the two smallest rows are pooled.
    cutoff, min_last
        The expected count at which a bin closes, and that which the leftover paths need to be a
        bin of their own. Hansen's rule is ``min_last=0``.
    replicates
        If given, the p-value is from so many parametric bootstrap samples, each refitted to the
        same bins. Use it below about 200 subjects.
    random_seed, n_jobs, progressbar
        The bootstrap's seed, its number of processes, and whether it shows its progress.

    Returns
    -------
    TestResult
        Its details are ``table`` (``observed``, ``expected`` and ``residual``, by row and bin),
        ``bins`` (all the ``groups`` and ``paths`` of each), ``n_rows``, ``n_bins``, ``rank``,
        ``params`` (the refit), ``statistic_at_fit`` (before it), ``pvalue_asymptotic``, and the
        bootstrap's ``replicates`` that worked and that ``failed``.
    """
    if not isinstance(fit, ALRFit):
        raise OptionError(f"path_chi2 takes the fit of an ALR, not a {type(fit).__name__}.")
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

    bins, rows, rank = len(table.rows), int(table.rows[-1]) + 1, table.rank
    if (df := bins - rows - rank) <= 0:
        raise EstimationError(
            f"The path test has no degrees of freedom: {plural(bins, 'bin')}, less "
            f"{plural(rows, 'row')}, less {plural(rank, 'identified parameter')}. The model can "
            "reproduce the table whatever the data. Try a lower cutoff= with the bootstrap "
            "(replicates=999), fewer strata=, or for long series window=3."
        )
    point, expected = table.refit(table.observed)
    statistic = pearson(table.observed, expected)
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
        notes.append(
            "Its rows mix subjects with different covariates, which makes the chi-square p-value "
            "somewhat too large; the bootstrap (replicates=999) allows for that."
        )
    contents = table.contents()
    return TestResult(
        "Path test",
        statistic,
        pvalue,
        df,
        finding="paths that the model does not explain",
        symbol="X2",
        notes=[f"Its table has {plural(bins, 'bin')} in {plural(rows, 'row')}.", *notes],
        table=_count_table(table.observed, expected, contents.index),
        bins=contents,
        n_rows=rows,
        n_bins=bins,
        rank=rank,
        params=pd.Series(table.params(point), model.layout.names, name="estimate"),
        statistic_at_fit=pearson(table.observed, table.at_fit[0]),
        pvalue_asymptotic=asymptotic,
        **bootstrap.counts,
    )
