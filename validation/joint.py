"""The joint model's intervals, tests and checks, on the design of Mamun (2019, chapter 3)."""

import numpy as np

import bayeslong as bl
from validation._outcomes import RESAMPLED, covered, interval, nested
from validation.harness import Case, Coverage, Covers, Level, Power

PANEL = {"subject": "subject", "time": "time"}
CHECKS = ("normality", "serial correlation", "variance with the mean")
# Angles that leave the correlation matrices well conditioned, as in real data.
MILD = {"correlation": (1.0, 0.3)}


def model(data, mean="y ~ 0 + x1 + x2"):
    return bl.JointModel(mean, data, variance="0 + x1 + x2", correlation="~ lag", **PANEL)


def inference(data):
    fit = model(data).fit()
    checks = fit.check().tests
    return {
        "fit": fit,
        "wald": fit.test({"x2": 0.5}),
        "wald, false": fit.test({"x2": 0.4}),
        **checks,
    }


def idle_covariate(data):
    smaller = bl.JointModel("y ~ 0 + x1 + x2", data, variance="0 + x1", **PANEL).fit()
    return nested(smaller, model(data).fit())


def curves_and_forecasts(data):
    last = data["time"] == data.groupby("subject")["time"].transform("max")
    fit = model(data[~last], "y ~ x1 + x2 + s(time, penalty=0)").fit()
    curve = fit.curve("mean", at={"x1": 0, "x2": 0})
    return {
        "profile": interval(fit, "correlation~lag", 0.3, "profile"),
        "mean curve": covered(curve, np.cos(np.pi * curve.index)),
        "forecast": covered(fit.forecast(data[last]), data.loc[last, "y"]),
        "new response": covered(
            fit.predict(data[last], interval="prediction"), data.loc[last, "y"]
        ),
    }


def bootstrap(data, random_seed):
    return {"x1": interval(model(data).fit(), "x1", 1.0, "bootstrap", random_seed)}


def robust(data):
    return model(data).fit(cov_type="robust")


def misfit(data):
    return (
        bl.JointModel("y ~ 0 + x1 + x2", data, variance="~ 1", correlation="~ 1", **PANEL)
        .fit()
        .check()
    )


CASES = [
    Case(
        "Angles 1 + 0.3 lag",
        bl.simulate.joint,
        inference,
        [
            *(Coverage(f"fit: {name}") for name in ("x1", "variance~x1", "correlation~lag")),
            Level("wald"),
            Power("wald, false"),
            *map(Level, CHECKS),
        ],
        setting=MILD,
    ),
    *(
        Case(
            f"A slope of {slope:g} in the log-variance",
            bl.simulate.joint,
            idle_covariate,
            [*map(target, ("score", "wald", "lr"))],
            setting=MILD | {"variance": (-0.5, slope)},
        )
        for slope, target in ((0.0, Level), (0.15, Power))
    ),
    Case(
        "A curve in the mean, last visits held out",
        bl.simulate.joint,
        curves_and_forecasts,
        [Coverage("profile"), *map(Covers, ("mean curve", "forecast", "new response"))],
        setting=MILD | {"curves": "mean"},
    ),
    Case(
        "Bootstrap interval",
        bl.simulate.joint,
        bootstrap,
        [Coverage("x1")],
        MILD,
        RESAMPLED,
        smoke=1,
    ),
    Case(
        "Mixture errors, robust errors",
        bl.simulate.joint,
        robust,
        [Coverage("x1"), Coverage("x2")],
        setting=MILD | {"errors": "mixture"},
    ),
    Case(
        "Mixture errors, a constant variance, and the lag left out",
        bl.simulate.joint,
        misfit,
        [*map(Power, CHECKS)],
        setting={"correlation": (0.8, 0.8), "errors": "mixture"},
    ),
]
