"""Ordinal and hurdle mixed models against clmm and glmmTMB, and their growth with the rows."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import bayeslong as bl
from benchmarks.harness import Report, Timing, in_new_process, timed, timed_in_r

TERMS = "x1 + x2 + x3 + (1 | g)"


def _visits(subjects: int, visits: int, rng: np.random.Generator) -> pd.DataFrame:
    x = rng.standard_normal((subjects * visits, 3))
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=np.arange(len(x)) // visits)


def ratings(subjects: int) -> pd.DataFrame:
    """Five categories at five visits, with proportional odds and a random intercept."""
    rng = np.random.default_rng(1)
    frame = _visits(subjects, 5, rng)
    eta = frame.eval("0.5 * x1 - 0.3 * x2 + 0.2 * x3") + rng.standard_normal(subjects)[frame.g]
    return frame.assign(y=1 + np.digitize(rng.logistic(eta), [-2.0, -0.7, 0.7, 2.0]))


def hurdle_counts(subjects: int) -> pd.DataFrame:
    """Negative binomial counts behind a hurdle at ten visits, with intercepts in both parts."""
    rng = np.random.default_rng(2)
    frame = _visits(subjects, 10, rng)
    u = rng.standard_normal((2, subjects))[:, frame.g]
    mu = np.exp(frame.eval("1 + 0.3 * x1 - 0.2 * x2 + 0.1 * x3") + 0.5 * u[0])
    zero = special.expit(frame.eval("-0.7 + 0.4 * x1 + 0.2 * x2 - 0.3 * x3") + 0.8 * u[1])
    counts = stats.nbinom(2.0, 2.0 / (2.0 + mu))
    positive = counts.isf(counts.sf(0) * rng.random(len(frame)))
    return frame.assign(y=np.where(rng.random(len(frame)) < zero, 0, positive).astype(int))


#: Each workload's data, and the options of its model.
WORKLOADS = {
    "Ordinal GLMM": (ratings, {"family": "ordinal"}),
    "Hurdle GLMM": (hurdle_counts, {"family": "negative_binomial", "hurdle": f"~ {TERMS}"}),
}
#: What its rows are, its peer's package, name and call, and how many times as fast we aim to be.
PEERS = {
    "Ordinal GLMM": ("of 5", "ordinal", "clmm", f"clmm(ordered(y) ~ {TERMS}, data = d)", 150),
    "Hurdle GLMM": (
        "of 10",
        "glmmTMB",
        "glmmTMB",
        f"glmmTMB(y ~ {TERMS}, d, truncated_nbinom2, ziformula = ~ {TERMS})",
        50,
    ),
}


def fitted(name: str, frame: pd.DataFrame) -> float:
    fit = bl.GLMM(f"y ~ {TERMS}", frame, **WORKLOADS[name][1]).fit()
    assert fit.converged
    return fit.llf


def ours(name: str, subjects: int) -> Timing:
    return timed(partial(fitted, name, WORKLOADS[name][0](subjects)))


def run(report: Report) -> None:
    for name, (simulate, _) in WORKLOADS.items():
        size, package, peer, call, target = PEERS[name]
        small, frame = ours(name, 2000), simulate(2000)
        theirs = partial(timed_in_r, package, frame, f"logLik({call})", 1)
        report.versus(f"{name}, 2,000 subjects {size}", small, peer, theirs, target)
        large = ours(name, 20_000).seconds
        title = f"{name}, 20,000 subjects {size}"
        report.ratio(title, large, "a tenth of the rows", small.seconds, 13)
        program = (
            f"from benchmarks.glmm_responses import fitted, {simulate.__name__}\n"
            f"fitted({name!r}, {simulate.__name__}({2000 * 1_000_000 // len(frame)}))"
        )
        report.memory(f"{name}, 1,000,000 rows", in_new_process(program)[1], 3)
