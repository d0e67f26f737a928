"""One subject with 200 visits among thousands with 5 must not slow the rest."""

from functools import partial

import numpy as np
import pandas as pd

import bayeslong as bl
from benchmarks.harness import timed
from benchmarks.report import Report

SUBJECTS = 5_000
VISITS = {"subject": "id", "time": "t"}
MODELS = {
    "Joint": partial(bl.JointModel, "y ~ x", correlation="~ I(1 / lag)", **VISITS),
    "GLMM": partial(bl.GLMM, "count ~ x + (1 | id)", family="poisson"),
    "Single index": partial(bl.SingleIndexModel, "bent ~ index(x, z) + (1 | id)"),
    "GEE, exchangeable": partial(bl.GEE, "y ~ x", **VISITS),
    "GEE, AR(1)": partial(bl.GEE, "y ~ x", correlation="ar1", **VISITS),
    "Empirical likelihood": partial(bl.EmpiricalLikelihood, "y ~ x", **VISITS),
    "ALR": partial(bl.ALR, "event ~ x", **VISITS),
}


def panel(sizes: list[int]) -> pd.DataFrame:
    """Subjects with these numbers of visits, a random level each and AR(1) errors."""
    rng = np.random.default_rng(0)
    who, t = np.repeat(np.arange(len(sizes)), sizes), np.concatenate([np.arange(m) for m in sizes])
    x, z, noise = rng.normal(size=(3, len(who)))
    for row in np.flatnonzero(t):
        noise[row] = 0.5 * noise[row - 1] + 0.75**0.5 * noise[row]
    eta = 0.4 * x + 0.3 * rng.normal(size=len(sizes))[who]
    responses = {"y": eta + noise, "bent": eta + np.sin(x + z) + noise}
    responses |= {"count": rng.poisson(np.exp(eta)), "event": eta + noise > 0}
    return pd.DataFrame({"id": who, "t": t, "x": x, "z": z, **responses})


def run(report: Report) -> None:
    uneven = panel([5] * SUBJECTS + [200])
    # A long series has a cost of its own, which is measured beside a few short ones.
    tables = uneven, uneven[uneven.id < SUBJECTS], uneven[uneven.id >= SUBJECTS - 200]
    for name, model in MODELS.items():

        def fit(rows: pd.DataFrame, model: partial = model) -> None:
            result = model(rows).fit()
            assert result.converged
            assert result.bse.notna().any()

        whole, short, long = (timed(partial(fit, rows)).seconds for rows in tables)
        workload = f"{name}: one subject with 200 visits among {SUBJECTS:,} with 5"
        report.ratio(workload, whole, "the two fitted apart", short + long, 1.5)
