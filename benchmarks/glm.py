"""Generalised linear models, and the tests of fit."""

import warnings

import numpy as np
import pandas as pd

import bayeslong as bl
from benchmarks.harness import Timing, in_new_process, timed, timed_in_r
from benchmarks.report import Report


def poisson_data(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 10))
    frame = pd.DataFrame(x, columns=[f"x{k}" for k in range(10)])
    return frame.assign(y=rng.poisson(np.exp(0.5 + x @ np.linspace(-0.2, 0.2, 10))))


def inflated_data(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 5))
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(1 + x @ np.linspace(-0.3, 0.3, 5))))
    kept = rng.random(rows) > 1 / (1 + np.exp(1 - 0.5 * x[:, 0]))
    return pd.DataFrame(x, columns=[f"x{k}" for k in range(5)]).assign(y=counts * kept)


def formula_of(frame: pd.DataFrame) -> str:
    return "y ~ " + " + ".join(frame.columns[:-1])


def _ours(frame: pd.DataFrame, **options: str) -> Timing:
    def run() -> float:
        fit = bl.GLM(formula_of(frame), frame, **options).fit()
        assert fit.converged
        assert fit.bse.notna().all()
        return fit.llf

    return timed(run)


def _glum(frame: pd.DataFrame) -> Timing:
    result = []

    def run() -> None:
        from glum import GeneralizedLinearRegressor

        x, y = frame.drop(columns="y"), frame["y"]
        result[:] = [GeneralizedLinearRegressor(family="poisson", alpha=0).fit(x, y)]
        result[0].std_errors(x, y, robust=False, dispersion=1.0)

    seconds = timed(run, needs="glum").seconds
    model = bl.GLM(formula_of(frame), frame, family="poisson")
    return Timing(seconds, model.loglike(np.r_[result[0].intercept_, result[0].coef_]))


def _statsmodels(frame: pd.DataFrame, inflated: bool) -> Timing:
    def run() -> float:
        import statsmodels.api as sm

        x = sm.add_constant(frame.drop(columns="y"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if inflated:
                model = sm.ZeroInflatedNegativeBinomialP(frame["y"], x, x[["const", "x0"]])
                fit = model.fit(maxiter=500, disp=0)
            else:
                fit = sm.GLM(frame["y"], x, sm.families.Poisson()).fit()
            assert len(fit.bse)
            return fit.llf

    return timed(run, needs="statsmodels")


def _poisson(report: Report) -> None:
    name, frame = "Poisson GLM, 1,000,000 rows", poisson_data(1_000_000)
    ours = _ours(frame, family="poisson")
    report.versus(name, ours, "glum", lambda: _glum(frame), 1.3)
    report.versus(name, ours, "statsmodels", lambda: _statsmodels(frame, False), 5)
    tenth = _ours(poisson_data(100_000), family="poisson")
    report.ratio(name, ours.seconds, "100,000 rows", tenth.seconds, 13)


def _inflated(report: Report) -> None:
    name, frame = "Zero-inflated negative binomial, 100,000 rows", inflated_data(100_000)
    options = {"family": "negative_binomial", "zero_inflation": "~ x0"}
    ours = _ours(frame, **options)
    code = f"m <- zeroinfl({formula_of(frame)} | x0, d, dist = 'negbin'); vcov(m); logLik(m)"
    report.versus(name, ours, "statsmodels", lambda: _statsmodels(frame, True), 22)
    report.versus(name, ours, "pscl", lambda: timed_in_r("pscl", frame, code, 1), 15)
    tenfold = _ours(inflated_data(1_000_000), **options)
    report.ratio(
        "Zero-inflated negative binomial, 1,000,000 rows",
        tenfold.seconds,
        "100,000 rows",
        ours.seconds,
        13,
    )


def _bootstrap(report: Report) -> None:
    frame = bl.simulate.clinical_trial(10, 8, random_seed=0)
    formula = "y ~ treatment + (1 | clinic)"

    def run() -> None:
        fit = bl.GLMM(formula, frame, family="poisson").fit()
        assert not bl.gof.cramer_von_mises(fit, 199, 0, progressbar=False).failed

    code = f"bootMer(glmer({formula}, d, family = poisson), fixef, 199, seed = 1, use.u = TRUE); NA"
    name = "Bootstrap test with 199 refits of a Poisson GLMM"
    report.versus(name, timed(run), "lme4", lambda: timed_in_r("lme4", frame, code, 1), 25)


def _memory(report: Report) -> None:
    start = "import bayeslong as bl\nfrom benchmarks.glm import *\n"
    programs = {
        "Poisson GLM, modified deviance and Cramér-von Mises, 1,000,000 rows": (
            "d = poisson_data(10**6)\nfit = bl.GLM(formula_of(d), d, family='poisson').fit()\n"
            "bl.gof.modified_deviance(fit)\nbl.gof.cramer_von_mises(fit, 1, progressbar=False)"
        ),
        "Zero-inflated negative binomial, 1,000,000 rows": (
            "d = inflated_data(10**6)\n"
            "bl.GLM(formula_of(d), d, family='negative_binomial', zero_inflation='~ x0').fit()"
        ),
    }
    for name, code in programs.items():
        report.memory(name, in_new_process(start + code)[1], 3)


def run(report: Report) -> None:
    for workload in (_memory, _poisson, _inflated, _bootstrap):
        workload(report)
