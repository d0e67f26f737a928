"""Marginal models, on Nadarajah's (2016) designs: robust intervals, tests and ``check()``."""

from typing import Any

import pandas as pd

import bayeslong as bl
from validation._outcomes import RESAMPLED, interval
from validation.harness import Case, Coverage, Covers, Level, Mean, Power, Spread

_VISITS: dict[str, Any] = {"subject": "subject", "time": "visit"}


def _model(data: pd.DataFrame, kind: Any = bl.GEE, **options: Any) -> Any:
    formula = "y ~ 0 + " + " + ".join(data.attrs["truth"])
    return kind(formula, data, **_VISITS | {"family": "poisson", "correlation": "ar1"} | options)


def _intervals(data: pd.DataFrame) -> dict[str, Any]:
    """Whether the intervals hold the truth, which for empirical likelihood a test tells sooner."""
    truth, fit = data.attrs["truth"]["x1"], _model(data).fit()
    result: dict[str, Any] = {"robust": interval(fit, "x1", truth)}
    for variant in ("plain", "adjusted"):
        other = _model(data, bl.EmpiricalLikelihood, variant=variant).fit()
        result[f"{variant} EL covers"] = other.test({"x1": truth}).pvalue > 0.05
    return result | fit.check().tests


def _few_subjects(data: pd.DataFrame) -> dict[str, Any]:
    model = _model(data, family="gaussian")
    return {name: model.fit(cov_type=name) for name in ("robust", "bias_corrected", "cr2")}


def _resampled(data: pd.DataFrame, random_seed: Any) -> dict[str, Any]:
    truth = data.attrs["truth"]["x1"]
    return {"bootstrap": interval(_model(data).fit(), "x1", truth, "bootstrap", random_seed)}


def _tests(data: pd.DataFrame, random_seed: Any) -> dict[str, Any]:
    """The tests of both coefficients at their true values, and of x2 at zero."""
    gee, el = (_model(data, kind).fit() for kind in (bl.GEE, bl.EmpiricalLikelihood))
    fits, truth = {"Wald": gee, "EL": el}, data.attrs["truth"]
    fits["CR2"] = gee.model.fit(cov_type="cr2")
    result = {name: {"both": fit.test(truth), "x2": fit.test("x2")} for name, fit in fits.items()}
    calibrated = {"replicates": 99, "random_seed": random_seed}
    hypotheses = {"both": truth, "x1": {"x1": truth["x1"]}, "x2": "x2"}
    result["EL, calibrated"] = {name: el.test(x, **calibrated) for name, x in hypotheses.items()}
    return result


def _non_stationary(data: pd.DataFrame, correlation: str) -> dict[str, Any]:
    usual, model = (_model(data, correlation=correlation, stationary=x) for x in (True, False))
    fit = model.fit()
    fits = {"stationary": usual.fit(), "non-stationary": fit, "CR2": model.fit(cov_type="cr2")}
    return fits | {"rho": fit.correlation_params.item()}


def _bent(data: pd.DataFrame) -> Any:
    return _model(data, family="gaussian").fit().check()


def _misfit(data: pd.DataFrame) -> Any:
    return _model(data, family="gaussian", link="log", correlation="exchangeable").fit().check()


def _covers(name: str, reference: float, known: str = "") -> Covers:
    return Covers(f"{name} EL covers", reference=reference, known=known)


_ADVISED = "the summary advises CR2"
_LIBERAL = "liberal with 100 over-dispersed subjects, as in the thesis"

CASES = [
    Case(
        "Table 3.1, AR(1) counts, 100 subjects",
        bl.simulate.count_panel,
        _intervals,
        [
            Coverage("robust", reference=0.934, known=_ADVISED),
            _covers("plain", 0.941),
            _covers("adjusted", 0.943),
            *map(Level, ("mean", "variance", "correlation")),
        ],
    ),
    Case(
        "Table 3.3, over-dispersed AR(1) counts",
        bl.simulate.count_panel,
        _intervals,
        [
            Coverage("robust", reference=0.922, known=_LIBERAL),
            _covers("plain", 0.929, _LIBERAL),
            _covers("adjusted", 0.937, _LIBERAL),
        ],
        setting={"dispersion": 0.25},
    ),
    Case(
        "Normal AR(1) errors, 20 subjects",
        bl.simulate.continuous_panel,
        _few_subjects,
        [
            Coverage("robust: x1", known=_ADVISED),
            Coverage("bias_corrected: x1"),
            Coverage("cr2: x1"),
        ],
        setting={"subjects": 20},
        replicates=4000,
    ),
    Case(
        "AR(1) counts, fitted with a constant variance as exchangeable",
        bl.simulate.count_panel,
        _misfit,
        [Power("variance"), Power("correlation")],
    ),
    Case(
        "The same, fitted with the identity link", bl.simulate.count_panel, _bent, [Power("mean")]
    ),
    Case(
        "AR(1) counts, joint tests",
        bl.simulate.count_panel,
        _tests,
        [
            Level("Wald: both", known=_ADVISED),
            Level("CR2: both"),
            Level("EL: both", known="a borderline result warns, and names the calibration"),
            Level("EL, calibrated: both"),
            Level("EL, calibrated: x1"),
            *(Power(f"{name}: x2") for name in ("Wald", "CR2", "EL", "EL, calibrated")),
        ],
        replicates=2000,
    ),
    *(
        Case(
            f"Table {table}, {correlation} counts whose means change",
            bl.simulate.count_panel,
            _non_stationary,
            [
                Coverage("non-stationary: x1"),
                Coverage("CR2: x1"),
                Spread("non-stationary: x1"),
                Spread("stationary: x1"),
                Mean("rho"),
            ],
            {"correlation": correlation, "stationary": False},
        )
        for table, correlation in (("3.4", "ar1"), ("3.5", "exchangeable"))
    ),
    Case(
        "AR(1) counts, bootstrap",
        bl.simulate.count_panel,
        _resampled,
        [Coverage("bootstrap")],
        {},
        RESAMPLED,
        smoke=1,
    ),
]
