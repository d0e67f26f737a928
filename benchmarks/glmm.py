"""Mixed models against glmmTMB, GPBoost and lme4, and their growth with the rows."""

from functools import partial

import numpy as np
import pandas as pd

import bayeslong as bl
from benchmarks.harness import Timing, data, in_new_process, timed, timed_in_r
from benchmarks.report import Report

COUNTS = "y ~ x1 + x2 + x3 + (1 | g)"
SLOPES = "y ~ x1 + x2 + x3 + (1 + x1 | g)"
VERBAGG = "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"
CROSSED = "y ~ x1 + x2 + x3 + (1 | a) + (1 | b)"


def grouped_counts(groups: int, slope: float = 0.0) -> pd.DataFrame:
    """Poisson counts in groups of 20, with a random intercept and perhaps a correlated slope."""
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(groups), 20)
    x, u = rng.standard_normal((len(g), 3)), rng.standard_normal((2, groups))[:, g]
    eta = 0.5 + x @ [0.3, -0.2, 0.1] + 0.5 * u[0] + slope * (0.4 * u[0] + 0.9 * u[1]) * x[:, 0]
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=g, y=rng.poisson(np.exp(eta)))


def crossed_scores() -> pd.DataFrame:
    """70,000 normal responses, with 3,000 and 1,000 levels crossed at random."""
    rng = np.random.default_rng(2)
    a, b = rng.integers(3000, size=70_000), rng.integers(1000, size=70_000)
    x = rng.standard_normal((70_000, 3))
    effects = rng.normal(0, 0.4, 3000)[a] + rng.normal(0, 0.6, 1000)[b]
    y = rng.normal(x @ [0.3, -0.2, 0.1] + effects)
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(a=a, b=b, y=y)


def ours(formula: str, frame: pd.DataFrame, family: str) -> Timing:
    def run() -> float:
        fit = bl.GLMM(formula, frame, family=family).fit()
        assert fit.converged
        return fit.llf

    return timed(run)


def glmmtmb(formula: str, frame: pd.DataFrame, family: str, repeats: int = 3) -> Timing:
    code = f"logLik(glmmTMB({formula}, d, family = {family}))"
    return timed_in_r("glmmTMB", frame, code, repeats)


def gpboost(frame: pd.DataFrame, terms: str, groups: list[str], family: str) -> Timing:
    """Its default for crossed factors estimates log|H| at random, so that gives no likelihood."""

    def run() -> float | None:
        import formulaic
        import gpboost

        x = np.asarray(formulaic.model_matrix(terms, frame), float)
        model = gpboost.GPModel(group_data=frame[groups], likelihood=family, num_parallel_threads=1)
        model.fit(y=frame["y"].to_numpy(float), X=x)
        model.get_coef(std_err=True)
        return -model.get_current_neg_log_likelihood() if len(groups) == 1 else None

    return timed(run, needs="gpboost")


def run(report: Report) -> None:
    frame, name = grouped_counts(5000), "Poisson GLMM, 5,000 groups of 20"
    small = ours(COUNTS, frame, "poisson")
    peer = partial(gpboost, frame, "x1 + x2 + x3", ["g"], "poisson")
    report.versus(name, small, "GPBoost", peer, 2.5)
    report.versus(name, small, "glmmTMB", partial(glmmtmb, COUNTS, frame, "poisson", 1), 20)

    frame = grouped_counts(5000, 0.3)
    peer = partial(glmmtmb, SLOPES, frame, "poisson", 1)
    report.versus(
        f"{name}, with a correlated slope", ours(SLOPES, frame, "poisson"), "glmmTMB", peer, 70
    )

    large = ours(COUNTS, grouped_counts(50_000), "poisson")
    name = "Poisson GLMM, 50,000 groups of 20"
    report.ratio(name, large.seconds, "a tenth of the rows", small.seconds, 13)
    program = (
        "import bayeslong as bl; from benchmarks.glmm import SLOPES, grouped_counts\n"
        "assert bl.GLMM(SLOPES, grouped_counts(50_000, 0.3), family='poisson').fit().converged"
    )
    report.memory(f"{name}, with a slope", in_new_process(program)[1], 3)

    frame, name = crossed_scores(), "Linear mixed model, 3,000 by 1,000 levels on 70,000 rows"
    peer = partial(timed_in_r, "lme4", frame, f"logLik(lmer({CROSSED}, d, REML = FALSE))", 1)
    report.versus(name, ours(CROSSED, frame, "gaussian"), "lme4", peer, 1)

    name = "Crossed logistic GLMM of the verbal aggression data"
    frame = data("verbagg")
    crossed = ours(VERBAGG, frame, "binomial")
    peer = partial(
        gpboost, frame, "Anger + Gender + btype + situ", ["id", "item"], "bernoulli_logit"
    )
    report.versus(name, crossed, "GPBoost", peer, 2)
    report.versus(name, crossed, "glmmTMB", partial(glmmtmb, VERBAGG, frame, "binomial"), 5)
