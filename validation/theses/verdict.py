"""The one rule by which a printed figure is compared with ours."""

from decimal import Decimal

import numpy as np
from scipy import stats

from validation.harness import Bias
from validation.theses.table import Cell, Result, Table

AGREES, DIFFERS, UNDECIDED = "agrees", "differs", "too wide to judge"

#: Standard errors of the difference. With two, one sound cell in twenty would differ.
ERRORS = 3
#: The fewest data sets from which a rate, and a bias, can be said to agree.
RATE_SETS, BIAS_SETS = 150, 100
#: The largest error with which any other figure can, as a share of the printed one.
RELATIVE_ERROR = 0.1

RULE = f"""\
Both figures come from simulation, so both have a Monte Carlo error. A cell **{DIFFERS}** when the
gap between them, less the rounding of the printed figure, exceeds {ERRORS} standard errors of their
difference. Two rates are compared by Fisher's exact test at the same level, which is
{2 * stats.norm.sf(ERRORS):.2%}. For any other figure, the printed one's error is taken to be ours,
rescaled to the thesis' number of data sets.

A cell that does not differ is **{UNDECIDED}** when our error is that of fewer than {RATE_SETS} data
sets for a rate, or of fewer than {BIAS_SETS} for a bias. For any other figure, it is so when our
error exceeds both {RELATIVE_ERROR:.0%} of the printed figure and one unit of its last digit.
Otherwise the cell **{AGREES}**, which means only that a run of this size finds no difference."""


def verdict(table: Table, cell: Cell, result: Result) -> str:
    """Apply `RULE` to one cell."""
    measure, sets = table.measures[cell.measure], result.replicates - result.failed
    if measure.target is None or not np.isfinite([result.ours, result.error]).all():
        return UNDECIDED
    printed, unit = float(cell.printed), 10.0 ** int(Decimal(cell.printed).as_tuple().exponent)
    nearest = np.clip(result.ours, printed - unit / 2, printed + unit / 2)
    if measure.target.is_rate:
        ours, error, theirs = (x / measure.scale for x in (result.ours, result.error, nearest))
        # The binomial sample with our error: smaller than ours if the critical value is estimated.
        effective = round(ours * (1 - ours) / error**2) if 0 < ours < 1 and error else sets
        differs = _rates_differ(ours, max(effective, 1), theirs, table.printed_replicates)
        wide = effective < RATE_SETS
    else:
        error = result.error * np.sqrt(1 + sets / table.printed_replicates)
        differs = abs(result.ours - nearest) > ERRORS * error
        if isinstance(measure.target, Bias):
            wide = sets < BIAS_SETS
        else:
            wide = result.error > max(RELATIVE_ERROR * abs(printed), unit)
    return DIFFERS if differs else UNDECIDED if wide else AGREES


def _rates_differ(first: float, first_sets: int, second: float, second_sets: int) -> bool:
    sets = np.array([first_sets, second_sets])
    events = np.rint(np.clip([first, second], 0, 1) * sets).astype(int)
    return bool(stats.fisher_exact([events, sets - events]).pvalue < 2 * stats.norm.sf(ERRORS))
