"""Nadarajah's (2016) designs: coverage, selection, and the level and power of ``check()``."""

from functools import cache
from typing import Any

import pandas as pd

import bayeslong as bl
from validation._outcomes import RESAMPLED, interval
from validation.harness import Case, Coverage, Covers, Level, Mean, Power, Spread, Target

_VISITS: dict[str, Any] = {"subject": "subject", "time": "visit"}


def _model(data: pd.DataFrame, kind: Any = bl.GEE, **options: Any) -> Any:
    formula = "y ~ 0 + " + " + ".join(data.attrs["truth"])
    return kind(formula, data, **_VISITS | {"family": "poisson", "correlation": "ar1"} | options)


def _intervals(data: pd.DataFrame) -> dict[str, Any]:
    """Whether the intervals hold the truth, which for empirical likelihood a test tells sooner."""
    truth, model = data.attrs["truth"]["x1"], _model(data)
    fit = model.fit()
    fits = {"robust": fit, "scale 1": model.fit(cov_type="model", scale=1)}
    result: dict[str, Any] = {
        name: {**x.conf_int(names="x1").iloc[0], "truth": truth} for name, x in fits.items()
    }
    for variant in ("plain", "adjusted"):
        other = _model(data, bl.EmpiricalLikelihood, variant=variant).fit()
        result[f"{variant} EL covers"] = other.test({"x1": truth}).pvalue > 0.05
    return result | fit.check().tests


def _few_subjects(data: pd.DataFrame) -> dict[str, Any]:
    model = _model(data, family="gaussian")
    return {name: model.fit(cov_type=name) for name in ("robust", "bias_corrected", "cr2")}


def _profile(data: pd.DataFrame) -> dict[str, Any]:
    fit = _model(data, bl.EmpiricalLikelihood, family="gaussian", variant="extended").fit()
    ends = fit.conf_int(names="x1").iloc[0]
    return {"extended EL": {**ends, "truth": data.attrs["truth"]["x1"]}, "x1 = 0": fit.test("x1")}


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


@cache
def _population() -> pd.DataFrame:
    return bl.simulate.selection_panel(20_000, visits=1, random_seed=0)


class Median(Target):
    """The median of a number, with half the range of its central ranks as the error."""

    def measure(self, summary: pd.Series, frame: pd.DataFrame) -> tuple[float, float]:
        values = frame.loc[frame["name"] == self.name, "estimate"].dropna()
        step = 0.5 / len(values) ** 0.5
        return values.median(), (values.quantile(0.5 + step) - values.quantile(0.5 - step)) / 2


def _selection(data: pd.DataFrame, method: str) -> dict[str, Any]:
    model, population = _model(data), _population()
    chosen = bl.select.scad(model, method=method)
    params, errors = (
        chosen.params,
        [bl.simulate.model_error(x, population) for x in (chosen, model.fit())],
    )
    return {
        "zeros found": float((params[["x4", "x5"]] == 0).sum()),
        "no effect lost": bool((params[["x1", "x2", "x3"]] != 0).all()),
        "relative model error": errors[0] / errors[1],
    }


def _covers(name: str, printed: float, reference: float, known: str = "") -> Covers:
    return Covers(f"{name} EL covers", printed=printed, reference=reference, known=known)


def _scad(method: str, printed: float, reference: float, error: float) -> Case:
    targets = [
        Mean("zeros found", printed=printed, reference=reference, within=(1.9, 2)),
        Mean("no effect lost", within=(0.99, 1)),
        Median("relative model error", printed=error),
    ]
    title, setting = f"Section 4.6.1, SCAD by {method}", {"method": method}
    return Case(title, bl.simulate.selection_panel, _selection, targets, setting)


_ADVISED = "the summary advises CR2"
_LIBERAL = "liberal with 100 over-dispersed subjects, as in the thesis"

CASES = [
    Case(
        "Table 3.1, AR(1) counts, 100 subjects",
        bl.simulate.count_panel,
        _intervals,
        [
            Coverage("scale 1", printed=0.947, reference=0.943),
            Coverage("robust", reference=0.934, known=_ADVISED),
            _covers("plain", 0.928, 0.941),
            _covers("adjusted", 0.937, 0.943),
            *map(Level, ("mean", "variance", "correlation")),
        ],
    ),
    Case(
        "Table 3.3, over-dispersed AR(1) counts",
        bl.simulate.count_panel,
        _intervals,
        [
            Coverage("scale 1", printed=0.876, reference=0.903, known="the scale is not 1"),
            Coverage("robust", reference=0.922, known=_LIBERAL),
            _covers("plain", 0.916, 0.929, _LIBERAL),
            _covers("adjusted", 0.931, 0.937, _LIBERAL),
        ],
        setting={"dispersion": 0.25},
    ),
    Case(
        "Table 3.6, normal AR(1) errors",
        bl.simulate.continuous_panel,
        _profile,
        [Coverage("extended EL", printed=0.950), Power("x1 = 0")],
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
    _scad("el", 1.97, 1.946, 0.6004),
    _scad("gee", 1.80, 1.927, 0.6133),
    _scad("adjusted", 1.97, 1.947, 0.5962),
]
