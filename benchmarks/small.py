"""Small models, each built anew, as in a simulation study: there the overhead is what counts."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import bayeslong as bl
from benchmarks.harness import Timing, data, timed, timed_in_r
from benchmarks.report import Report

FITS = 100
#: Each example's title, data and formula; our model and its options; the peer and its call.
EXAMPLES = [
    ("Linear model of the cars", "cars", "dist ~ speed", bl.GLM, {}, "stats", "glm({}, data = d)"),
    (
        "Poisson GLM of the seizures",
        "epilepsy",
        "y ~ lbase * trt + lage + factor(period)",
        bl.GLM,
        {"family": "poisson"},
        "stats",
        "glm({}, poisson, d)",
    ),
    (
        "Negative binomial GLM of the seizures",
        "epilepsy",
        "y ~ lbase * trt + lage",
        bl.GLM,
        {"family": "negative_binomial"},
        "MASS",
        "glm.nb({}, d)",
    ),
    (
        "Linear mixed model of the sleep study",
        "sleepstudy",
        "Reaction ~ Days + (Days | Subject)",
        bl.GLMM,
        {},
        "lme4",
        "lmer({}, d, REML = FALSE)",
    ),
    (
        "Binomial GLMM of the cattle herds",
        "cbpp",
        "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)",
        bl.GLMM,
        {"family": "binomial"},
        "lme4",
        "glmer({}, d, binomial)",
    ),
    (
        "Poisson GEE of the seizures",
        "epilepsy",
        "y ~ lbase * trt + lage",
        bl.GEE,
        {"family": "poisson", "subject": "subject", "correlation": "exchangeable"},
        "geepack",
        "geeglm({}, poisson, d, id = subject, corstr = 'exchangeable')",
    ),
]


def counts(rng: np.random.Generator) -> pd.DataFrame:
    x = rng.normal(size=(180, 3))
    y = rng.poisson(np.exp(0.5 + x @ [0.3, -0.2, 0.1]))
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=y)


def grouped(rng: np.random.Generator) -> pd.DataFrame:
    g, x = np.repeat(np.arange(30), 6), rng.normal(size=180)
    return pd.DataFrame({"g": g, "x": x, "y": x + rng.normal(size=30)[g] + rng.normal(size=180)})


def ours(frames: list[pd.DataFrame], build: Callable[[pd.DataFrame], object]) -> Timing:
    def run() -> None:
        for frame in frames:
            fit = build(frame).fit()
            assert fit.converged
            assert len(fit.bse)

    return timed(run)


def theirs(frames: list[pd.DataFrame], package: str, call: str) -> Timing:
    """R splits the frames once, in the warm-up, so that it too starts from separate ones."""
    stacked = pd.concat(frames, keys=range(len(frames)), names=["set", None]).reset_index("set")
    split = "if (!exists('sets')) sets <<- split(d, d$set)"
    return timed_in_r(package, stacked, f"{split}; for (d in sets) vcov({call}); NA")


def run(report: Report) -> None:
    rng = np.random.default_rng(0)
    frames, formula = [counts(rng) for _ in range(FITS)], "y ~ x1 + x2 + x3"
    timing = ours(frames, partial(bl.GLM, formula, family="poisson"))
    peer = partial(theirs, frames, "stats", f"glm({formula}, poisson, d)")
    report.versus(f"{FITS} Poisson GLMs of 180 rows", timing, "R's glm", peer, 0.7)

    frames, formula = [grouped(rng) for _ in range(FITS)], "y ~ x + (1 | g)"
    timing = ours(frames, partial(bl.GLMM, formula))
    peer = partial(theirs, frames, "lme4", f"lmer({formula}, d, REML = FALSE)")
    report.versus(f"{FITS} linear mixed models of 30 groups of 6", timing, "lme4", peer, 2.5)

    for title, name, formula, model, options, package, call in EXAMPLES:
        frames = [data(name)] * 20
        timing = ours(frames, partial(model, formula, **options))
        peer = partial(theirs, frames, package, call.format(formula))
        label = "R's glm" if package == "stats" else package
        report.versus(f"{title}, 20 times", timing, label, peer, 1, "Textbook examples")
