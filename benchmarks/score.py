"""Score tests and forward selection: their growth with the rows, and their memory."""

import bayeslong as bl
from benchmarks.glm import formula_of, inflated_data
from benchmarks.harness import in_new_process, timed
from benchmarks.report import Report

_LARGE = """
import warnings
import bayeslong as bl
from benchmarks.glm import formula_of, inflated_data
warnings.simplefilter("ignore", bl.errors.InferenceWarning)
frame = inflated_data(1_000_000)
model = bl.GLM(formula_of(frame), frame, family="poisson")
bl.gof.overdispersion_and_zero_inflation(model.fit())
bl.select.forward(model)
"""


def _seconds(rows: int) -> dict[str, float]:
    frame = inflated_data(rows)
    model = bl.GLM(formula_of(frame), frame, family="poisson")
    dispersed = bl.GLM(formula_of(frame), frame, family="negative_binomial").fit()
    runs = {
        "Zero inflation given over-dispersion": lambda: bl.gof.zero_inflation(dispersed).statistic,
        "Forward score selection, Poisson": lambda: bl.select.forward(model).fit.llf,
    }
    return {name: timed(run).seconds for name, run in runs.items()}


def run(report: Report) -> None:
    small, large = _seconds(20_000), _seconds(200_000)
    for name, seconds in large.items():
        report.ratio(f"{name}: 200,000 rows", seconds, "20,000 rows", small[name], 13)
    _, gigabytes, _ = in_new_process(_LARGE)
    report.memory("Score test and forward selection: 1,000,000 rows", gigabytes, 3)
