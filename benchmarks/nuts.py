"""NUTS against bambi with nutpie: CPU seconds for 1,000 effective draws of the worst parameter.

Each side builds its model and runs four chains of 1,000 draws twice in one process. The second run
is timed, with its tuning and whatever compiling is left. BAYESLONG_BAMBI_PYTHON names an
interpreter that has bambi and nutpie.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import Timing, Unavailable, data, in_new_process
from benchmarks.report import Report

PROGRAM = """
import os, warnings, arviz as az, pandas as pd, pymc, {package}
warnings.simplefilter("ignore")
data = pd.read_csv({path!r})
{call}
began = sum(os.times()[:4])
idata = {call}
seconds = sum(os.times()[:4]) - began
print(1000 * seconds / min(float(x.min()) for x in az.ess(idata).data_vars.values()))
"""
OURS = "bayeslong.{}.sample(random_seed=1, progressbar=False).idata"
BAMBI = (
    "bambi.Model({}).fit(chains=4, cores=1, random_seed=1, progressbar=False, "
    "inference_method='nutpie')"
)
EPILEPSY = "'y ~ lbase * trt + lage + V4 + (1 | subject)', data, family='poisson'"
TRIPS = "'trips ~ quality + ski + income + userfee + costC + costS + costH'"
WORKLOADS = {
    "epilepsy": ("Poisson GLMM", f"GLMM({EPILEPSY})", EPILEPSY, 20),
    "recreation": (
        "zero-inflated Poisson GLM",
        f"GLM({TRIPS}, data, family='poisson', zero_inflation='~ 1')",
        f"{TRIPS}, data, family='zero_inflated_poisson'",
        30,
    ),
}


def _cost(path: Path, package: str, call: str, **options: str) -> Timing:
    code = PROGRAM.format(package=package, path=str(path), call=call)
    return Timing(float(in_new_process(code, **options)[2].split()[-1]))


def _bambi(path: Path, arguments: str) -> Timing:
    if not (python := os.environ.get("BAYESLONG_BAMBI_PYTHON")):
        raise Unavailable("bambi (set BAYESLONG_BAMBI_PYTHON)")
    return _cost(path, "bambi, nutpie", BAMBI.format(arguments), python=python)


def run(report: Report) -> None:
    for name, (title, ours, theirs, target) in WORKLOADS.items():
        with tempfile.TemporaryDirectory() as folder:
            frame = data(name)
            if name == "recreation":  # in the costs' own units, bambi's chains do not mix
                covariates = frame.drop(columns="trips")
                frame = frame.assign(**(covariates - covariates.mean()) / covariates.std())
            frame.to_csv(path := Path(folder) / "data.csv", index=False)
            cost = _cost(path, "bayeslong", OURS.format(ours))
            report.versus(
                f"NUTS for a {title} of the {name} data",
                cost,
                "bambi",
                partial(_bambi, path, theirs),
                target,
            )
