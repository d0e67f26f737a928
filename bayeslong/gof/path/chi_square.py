"""Hansen's (2012) chi-square test of a transition model, on the paths that subjects take."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayeslong._checks import plural, show, warn, whole_number
from bayeslong._typing import Array, Seed
from bayeslong.engine.resample import Resampled, resample
from bayeslong.errors import EstimationError, InferenceWarning, OptionError
from bayeslong.gof.path.bins import pearson
from bayeslong.gof.path.counts import PathTable, Rules, Section
from bayeslong.gof.path.units import Units, scheduled, stratify
from bayeslong.models.alr import ALRFit
from bayeslong.models.alr.future import path_count
from bayeslong.models.alr.series import distinct
from bayeslong.results.testing import TestResult

#: Series with more paths than this are cut into windows of `_WINDOW` visits, unless told otherwise.
_MOST_PATHS, _WINDOW = 4096, 3


def _count(option: str, value: Any, *, zero: bool) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and 0 <= value < np.inf and (zero or value > 0):
        return float(value)
    least = "0 or more" if zero else "above 0"
    raise OptionError(f"{option}={show(value)} must be an expected count, {least}.")


def _optional(option: str, value: Any, least: int) -> int | None:
    return None if value is None else whole_number(option, value, least)


def _units(
    fit: ALRFit, given: int | None, visits: int | None, schedule: Any, window: int | None
) -> tuple[Units, list[str]]:
    series, notes = fit.model.rows.series, []
    lengths = scheduled(series, schedule, visits)
    longest = int(np.clip(lengths.max() - (given or 1), 0, _MOST_PATHS))
    long = longest > _WINDOW and path_count(series.states, longest) > _MOST_PATHS
    if window is None and visits is None and long:
        window = _WINDOW
        notes.append(f"The series have over {_MOST_PATHS:,} paths, too many to test whole.")
    if given is None:
        given = 1 if window is None else max(fit.model.options["lags"], 1)
    units = Units.of(series, lengths, given, window)
    if window is not None:
        notes.append(f"It tests {plural(len(units.steps), 'window')} of {plural(window, 'visit')}.")
    return units, notes


def _sparseness(table: PathTable, expected: Array) -> str:
    """What is wrong with the counts for a chi-square, if anything. A row's only bin is exact."""
    counts = expected[np.bincount(table.rows)[table.rows] > 1]
    if counts.min() >= 1 and np.mean(counts < 5) <= 0.2:
        return ""
    return (
        f"{(counts < 5).sum()} of {len(counts)} expected counts are below 5, and the least is "
        f"{counts.min():.2g}, so the chi-square p-value is doubtful. Pass replicates=999 for the "
        "bootstrap."
    )


def _counts(observed: Array, expected: Array, index: pd.Index) -> pd.DataFrame:
    residual = (observed - expected) / np.sqrt(np.maximum(expected, 1e-300))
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
    rules = Rules(
        whole_number("row_threshold", row_threshold, 0),
        _count("cutoff", cutoff, zero=False),
        _count("min_last", min_last, zero=True),
    )
    given, window = _optional("given", given, 1), _optional("window", window, 1)
    visits, quantiles = _optional("visits", visits, 2), _optional("quantiles", quantiles, 2)
    replicates = _optional("replicates", replicates, 0)
    fit.warn_if_unconverged("The path test")
    model, values, series = fit.model, fit.estimate.finite, fit.model.rows.series
    units, notes = _units(fit, given, visits, schedule, window)
    last = series.panel.starts[units.subjects] + units.visits - 1
    starts = len(distinct(np.column_stack([units.steps, series.codes[last]]))[0])
    groups = stratify(model, units, starts, strata, quantiles)
    lengths = (np.flatnonzero(units.steps == length) for length in np.unique(units.steps))
    table = PathTable(
        model, values, [Section(model, values, units, x, groups, rules) for x in lengths]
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
    done = Resampled([], [])
    if replicates:
        options: Any = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
        done = resample(table.replicate, replicates, **options)
        pvalue = done.pvalue(statistic)
        notes.append(done.note())
    elif doubt := _sparseness(table, expected):
        notes.append(doubt)
        warn(doubt, InferenceWarning)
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
        table=_counts(table.observed, expected, contents.index),
        bins=contents,
        n_rows=rows,
        n_bins=bins,
        rank=rank,
        params=pd.Series(table.values(point), model.layout.names, name="estimate"),
        statistic_at_fit=pearson(table.observed, table.at_start[0]),
        pvalue_asymptotic=asymptotic,
        **done.counts,
    )
