"""The joint model: the bias study of Mamun (2019, Table 3.1), its intervals, and its checks."""

import bayeslong as bl
from validation.harness import Bias, Case, Coverage, Level, Power

PANEL = {"subject": "subject", "time": "time"}
SPLINE = " + s(time, penalty=0)"
# The biases printed for Models 1, 2 and 3.
PRINTED = {
    "x1": (0.0, 0.0, 0.0001),
    "x2": (0.0, 0.0, 0.0),
    "variance~x1": (0.0, 0.0, 0.0),
    "variance~x2": (0.0, 0.0, 0.0),
    "correlation~Intercept": (0.0003, 0.0066, 0.0031),
    "correlation~lag": (0.0004, 0.0066, 0.0056),
}
SMALL_BIAS = "compare its size with the printed one"
# Angles that leave the correlation matrices well conditioned, as in real data.
MILD = {"correlation": (1.0, 0.3)}


def model(data, curves="none", correlation="~ lag"):
    mean = "y ~ x1 + x2" + SPLINE if curves != "none" else "y ~ 0 + x1 + x2"
    variance = "x1 + x2" + SPLINE if curves == "both" else "0 + x1 + x2"
    return bl.JointModel(mean, data, variance=variance, correlation=correlation, **PANEL)


def fitted(data, curves):
    return model(data, curves).fit()


def inference(data):
    fit = model(data).fit()
    checks = fit.check().tests
    return {
        "fit": fit,
        "wald": fit.test({"x2": 0.5}),
        "wald, false": fit.test({"x2": 0.4}),
        **checks,
    }


def robust(data):
    return model(data).fit(cov_type="robust")


def misfit(data):
    return model(data, correlation="~ 1").fit().check().tests


CASES = [
    Case(
        f"Model {k + 1}, 100 subjects",
        bl.simulate.joint,
        fitted,
        [
            Bias(name, printed=x[k], known=SMALL_BIAS * ("correlation" in name))
            for name, x in PRINTED.items()
        ],
        setting={"curves": curves},
    )
    for k, curves in enumerate(("none", "mean", "both"))
] + [
    Case(
        "Angles 1 + 0.3 lag",
        bl.simulate.joint,
        inference,
        [
            *(Coverage(f"fit: {name}") for name in ("x1", "variance~x1", "correlation~lag")),
            Level("wald"),
            Power("wald, false"),
            Level("normality"),
            Level("serial correlation", known="conservative, as its page says"),
            Level("variance with the mean", known="conservative, as its page says"),
        ],
        setting=MILD,
    ),
    Case(
        "Mixture errors, robust errors",
        bl.simulate.joint,
        robust,
        [Coverage("x1"), Coverage("x2")],
        setting=MILD | {"errors": "mixture"},
    ),
    Case(
        "Mixture errors, and the lag left out",
        bl.simulate.joint,
        misfit,
        [Power("normality"), Power("serial correlation")],
        setting={"correlation": (0.8, 0.8), "errors": "mixture"},
    ),
]
