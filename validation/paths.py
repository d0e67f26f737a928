"""The path test, on the designs of Hansen (2012, chapter 3) and on longer series."""

from functools import partial

from scipy import stats

import bayeslong as bl
from validation._outcomes import RESAMPLED, refits
from validation.alr import KEYS, chain, hansen
from validation.harness import Case, Level, Mean, Near, Power

DESIGN, THESIS = bl.simulate.transitions, "Hansen's bins"


def sizes(data):
    fit = hansen(data)
    test = bl.gof.path_chi2(fit)
    return {
        "paths": test,
        THESIS: bl.gof.path_chi2(fit, min_last=0),
        "rejects without the refit": stats.chi2.sf(test.statistic_at_fit, test.df) <= 0.05,
    }


def bootstrap(data, random_seed, lags=2):
    return {"paths": bl.gof.path_chi2(hansen(data, lags), **refits(random_seed))}


def unequal(data):
    fit = hansen(data[data["visit"] <= 3 + data["subject"] % 2])
    schedule = {subject: 3 + subject % 2 for subject in set(data["subject"])}
    return {"paths": bl.gof.path_chi2(fit, schedule=schedule)}


def windows(data):
    return {"paths": bl.gof.path_chi2(bl.ALR("y ~ x", data, **KEYS).fit())}


def _size(parameters, subjects, default, kept, *others):
    targets = [
        Level("paths", reference=Near(default, 0.04)),
        Level(THESIS, reference=Near(kept, 0.04)),
        *others,
    ]
    setting = {"parameters": parameters, "subjects": subjects}
    return Case(f"Two lags, {parameters}, n = {subjects}", DESIGN, sizes, targets, setting)


def _unrefitted(rate):
    return Mean("rejects without the refit", reference=Near(rate, 0.04))


MILD = {"parameters": "mild", "subjects": 200}
CASES = [
    _size("moderate", 400, 0.049, 0.056, _unrefitted(0.079)),
    _size("mild", 200, 0.03, 0.038, _unrefitted(0.322)),
    _size("severe", 200, 0.048, 0.042),
    Case(
        "Bootstrap, moderate, n = 400",
        DESIGN,
        bootstrap,
        [Level("paths", reference=Near(0.04, 0.04))],
        replicates=2 * RESAMPLED,
        smoke=1,
    ),
    Case(
        "Bootstrap, one lag too few, mild, n = 200",
        DESIGN,
        partial(bootstrap, lags=1),
        [Power("paths")],
        MILD,
        RESAMPLED,
        smoke=1,
    ),
    Case("Schedules of 3 and 4 visits", DESIGN, unequal, [Level("paths")]),
    Case(
        "Windows, 20 series of 61 visits, varying covariate",
        chain,
        windows,
        [Level("paths", known="mixed rows are conservative, and the result says so")],
        {"subjects": 20, "visits": 61},
    ),
]
