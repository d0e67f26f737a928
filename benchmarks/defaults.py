"""``sample()`` at its defaults on each notebook's model, and on the nested grouseticks model.

Each is timed in a new process, with the imports that sampling needs. Before that, another process
fills an empty cache by sampling another formula on two thirds of the rows.
"""

import tempfile
import time

import bayeslong as bl
from benchmarks.harness import data, in_new_process
from benchmarks.report import Report

VISITS = {"subject": "subject", "time": "period", "family": "poisson", "correlation": "ar1"}
JOINT = {"subject": "id", "time": "time", "variance": "~ time", "correlation": "~ poly(lag, 2)"}
STATES = {"subject": "subject", "time": "visit", "lags": 2, "absorbing": 4, "shared_slopes": True}
#: The class, the data, the formula, the one that fills the cache, and the options.
MODELS = {
    "JointModel": (
        bl.JointModel,
        "macs_cd4pct",
        "cd4pct ~ s(time) + precd4 + smoke",
        "cd4pct ~ time",
        JOINT,
    ),
    "GLM": (
        bl.GLM,
        "recreation",
        "trips ~ quality + ski + income + costS + costH",
        "trips ~ ski",
        {"family": "negative_binomial", "zero_inflation": "~ quality"},
    ),
    "GLMM": (
        bl.GLMM,
        "sleepstudy",
        "Reaction ~ Days + (Days | Subject)",
        "Reaction ~ 1 + (1 | Subject)",
        {},
    ),
    "GLMM, grouseticks": (
        bl.GLMM,
        "grouseticks",
        "TICKS ~ C(YEAR) + height + (1 | LOCATION/BROOD/INDEX)",
        "TICKS ~ height + (1 | BROOD)",
        {"family": "poisson"},
    ),
    "SingleIndexModel": (
        bl.SingleIndexModel,
        "airquality",
        "cbrt(Ozone) ~ index(scale(Solar), scale(Wind), scale(Temp))",
        "log(Ozone) ~ index(Wind, Temp)",
        {},
    ),
    "LogConcaveGLM": (
        bl.LogConcaveGLM,
        "airquality",
        "Ozone ~ Temp + Wind + Solar",
        "Ozone ~ Temp",
        {},
    ),
    "EmpiricalLikelihood, GEE": (
        bl.EmpiricalLikelihood,
        "epilepsy",
        "y ~ lbase * trt + lage + V4",
        "y ~ lbase",
        VISITS,
    ),
    "ALR": (bl.ALR, "cav", "state ~ sex + dage", "state ~ dage", STATES | {"logit": "nominal"}),
}
#: The CPU seconds allowed, where they are not eight.
SECONDS = {"JointModel": 15, "GLMM, grouseticks": 15}


def sample(name: str, filling: bool) -> None:
    """Print the CPU seconds of one run, and its diagnostics."""
    kind, source, formula, other, options = MODELS[name]
    frame = data(source)
    if source == "macs_cd4pct":
        frame = frame.groupby(["id", "time"], as_index=False).mean()
    model = (
        kind(other, frame[: 2 * len(frame) // 3], **options)
        if filling
        else kind(formula, frame, **options)
    )
    began = time.process_time()
    posterior = model.sample(random_seed=1, progressbar=False)
    seconds, table = time.process_time() - began, posterior.summary()
    print(seconds, table["r_hat"].max(), table["ess_bulk"].min(), posterior.divergences)


def run(report: Report) -> None:
    for name in MODELS:
        with tempfile.TemporaryDirectory() as cache:
            folders = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            calls = [
                f"from benchmarks.defaults import sample; sample({name!r}, {x})" for x in (1, 0)
            ]
            first, then = (in_new_process(call, **folders)[2].split() for call in calls)
        (seconds, r_hat, ess, diverged), most = map(float, then), SECONDS.get(name, 8)
        cells = {
            "Time (s)": f"{seconds:.1f}",
            "Longest allowed (s)": f"{most}",
            "Very first run (s)": f"{float(first[0]):.1f}",
            "Largest R-hat": f"{r_hat:.3f}",
            "Smallest bulk ESS": f"{ess:,.0f}",
            "Divergences": f"{diverged:.0f}",
        }
        quick = seconds <= most and float(first[0]) <= most + 30
        mixed = r_hat < 1.01 and ess > 1000 and not diverged
        report.row("Sampling at the defaults", name, cells, met=quick and mixed)
