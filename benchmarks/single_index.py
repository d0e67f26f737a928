"""The single-index model: a whole fit against one of mgcv's with the direction given."""

import json

import bayeslong as bl
from benchmarks.harness import data, in_new_process, timed, timed_in_r

FORMULA = "y ~ index(x1, x2, x3) + (1 | group)"

MGCV = """
    d$group <- factor(d$group)
    s <- drop(scale(d$index))
    pieces <- pmax(outer(s, quantile(s, 1:10 / 11), "-"), 0)^2
    fit <- gam(y ~ s + I(s^2) + pieces + s(group, bs = "re"), poisson, d, method = "REML",
               paraPen = list(pieces = list(diag(10))))
    -fit$gcv.ubre
"""

GROWTH = f"""
import json, time
import bayeslong as bl
seconds = []
for groups in (10, 500, 5000):
    frame = bl.simulate.sine_bump(groups, 200, random_seed=1)
    began = time.process_time()
    assert bl.SingleIndexModel({FORMULA!r}, frame, family="poisson").fit().converged
    seconds.append(time.process_time() - began)
print(json.dumps(seconds[1:]))
"""


def run(report):
    frame = data("sine_bump")

    def fit():
        return bl.SingleIndexModel(FORMULA, frame, family="poisson").fit()

    given = frame.assign(index=fit().index_values())
    report.versus(
        "Single-index model of the sine bump",
        timed(lambda: fit().llf),
        "mgcv",
        lambda: timed_in_r("mgcv", given, MGCV),
        3,
    )
    _, peak, output = in_new_process(GROWTH)
    small, large = json.loads(output)
    report.ratio("Single-index model, 1,000,000 rows", large, "100,000 rows", small, 13)
    report.memory("Single-index model, 1,000,000 rows", peak, 3)
