"""``laplace()`` against a long run of NUTS on mixed models, in time and in accuracy."""

import time

import numpy as np

import bayeslong as bl
from benchmarks.harness import data
from benchmarks.report import Report


def short_clusters() -> dict:
    """Three binary responses from each of 100 subjects, each scored by one of ten raters."""
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(100), 3)
    x, rater = rng.normal(size=300), rng.integers(10, size=300)
    eta = x + 1.5 * rng.normal(size=100)[subject] + 0.7 * rng.normal(size=10)[rater]
    return {"y": 1 * (rng.logistic(size=300) < eta), "x": x, "id": subject, "rater": rater}


def run(report: Report) -> None:
    ticks, rows = "TICKS ~ C(YEAR) + height + (1 | LOCATION/BROOD/INDEX)", short_clusters()
    models = {
        "Wheezing in Ohio": bl.GLMM(
            "resp ~ age + smoke + (1 | id)", data("ohio"), family="binomial"
        ),
        "Grouse ticks": bl.GLMM(ticks, data("grouseticks"), family="poisson"),
        "Binary clusters of three": bl.GLMM("y ~ x + (1 | id)", rows, family="binomial"),
        "Binary clusters crossed with ten raters": bl.GLMM(
            "y ~ x + (1 | id) + (1 | rater)", rows, family="binomial"
        ),
    }
    for name, model in models.items():
        exact = model.sample(3000, random_seed=1, progressbar=False, loo_by=False).summary()
        fit, began = model.fit(), time.process_time()
        posterior = fit.laplace(random_seed=1)
        seconds, table, k = time.process_time() - began, posterior.summary(), posterior.pareto_k
        shift = ((table["mean"] - exact["mean"]) / exact["sd"]).abs().max()
        spread = (table["sd"] / exact["sd"] - 1).abs().max()
        cells = {
            "Time (s)": f"{seconds:.1f}",
            "Pareto k": f"{k:.2f}",
            "Error of a mean (SDs)": f"{shift:.2f}",
            "Error of an SD (%)": f"{100 * spread:.0f}",
        }
        close = k <= 0.7 and shift <= 0.2 and spread <= 0.15
        report.row("Laplace draws of mixed models", name, cells, met=close)
