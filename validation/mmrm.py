"""Small-sample tests of the MMRM and the linear mixed model, in trials with dropout."""

import numpy as np
import pandas as pd

import bayeslong as bl
from validation.harness import Case, Coverage, Level, Power

FORMULA = "y ~ base + arm * C(week)"
PANEL = {"subject": "id", "time": "week"}
CHECKS = ("normality", "variance with the mean")
LIBERAL = "it ignores that the covariance is estimated; use Kenward and Roger's"


def trial(rng, subjects, visits=4, covariance="unstructured"):
    """Two equal arms. Before each visit, those who did worst at the last are likeliest to leave.

    The dropout is at random, and takes about a fifth of the subjects by the last visit.
    """
    weeks = np.arange(visits)
    lags, sd = np.abs(weeks[:, None] - weeks), 1 + 0.2 * weeks
    matrix = {
        "unstructured": (0.3 + 0.7 * 0.6**lags) * np.outer(sd, sd),
        "ar1": 0.6**lags,
        "slopes": 0.5 * np.eye(visits) + 1 + 0.25 * np.outer(weeks, weeks),
    }[covariance]
    errors = rng.multivariate_normal(np.zeros(visits), matrix, subjects)
    risk = 0.22 / (visits - 1) * np.where(errors < 0, 1.6, 0.4)
    leaves = rng.random(errors.shape) < risk
    seen = np.cumsum(leaves, axis=1) - leaves == 0
    base, arm = rng.normal(size=(subjects, 1)), np.arange(subjects)[:, None] % 2
    columns = {
        "id": np.repeat(np.arange(subjects), visits),
        "week": np.tile(weeks, subjects),
        "arm": np.repeat(np.where(arm, "b", "a"), visits),
        "base": np.repeat(base, visits),
        "y": (0.5 * base + errors).ravel(),
    }
    return pd.DataFrame(columns)[seen.ravel()]


def _tests(fit, name):
    """The effect at the last visit, and the joint test of the interaction."""
    interaction = fit.model.terms()["arm:C(week)"]
    effect = fit.contrast({"arm[T.b]": 1, interaction[-1]: 1}).frame.iloc[0]
    outcomes = {"last visit": {"pvalue": effect["pvalue"]}, "arm by visit": fit.test(interaction)}
    return {f"{name}, {key}": outcome for key, outcome in outcomes.items()}


def mmrm(data, covariance="unstructured"):
    model = bl.MMRM(FORMULA, data, covariance=covariance, **PANEL)
    fit = model.fit(df="kenward_roger")
    fit.require_converged("The study")
    return _tests(fit, "Kenward-Roger") | _tests(model.fit(), "Satterthwaite")


def sandwich(data):
    fit = bl.MMRM(FORMULA, data, covariance="ar1", **PANEL).fit(cov_type="cr2")
    return _tests(fit, "CR2")


def mixed(data):
    model = bl.GLMM("y ~ base + arm * week + (1 + week | id)", data)
    methods = {"Kenward-Roger": "kenward_roger", "Satterthwaite": "satterthwaite"}
    return {name: model.fit(method="reml", df=df).test("arm:week") for name, df in methods.items()}


def large(data, covariance):
    fit = bl.MMRM(FORMULA, data, covariance=covariance, **PANEL).fit()
    return {"fit": fit, **fit.check().tests}


def misfit(data):
    return bl.MMRM(FORMULA, data, covariance="exchangeable", **PANEL).fit().check()


def _levels(name, known=""):
    return [Level(f"{name}, {test}", known=known) for test in ("last visit", "arm by visit")]


CASES = [
    *(
        Case(
            f"MMRM, {covariance}, {subjects} subjects of 4 visits",
            trial,
            mmrm,
            _levels("Kenward-Roger") + _levels("Satterthwaite", LIBERAL),
            setting={"subjects": subjects, "covariance": covariance},
            replicates=2000,
        )
        for covariance, subjects in (("unstructured", 12), ("unstructured", 20), ("ar1", 12))
    ),
    Case(
        "MMRM, a wrong structure with CR2, 20 subjects",
        trial,
        sandwich,
        _levels("CR2"),
        setting={"subjects": 20},
    ),
    Case(
        "Linear mixed model, random slopes, 12 subjects",
        lambda rng: trial(rng, 12, covariance="slopes"),
        mixed,
        [Level("Kenward-Roger"), Level("Satterthwaite")],
    ),
    Case(
        "MMRM, ar1, 100 subjects",
        trial,
        large,
        [
            Coverage("fit: corr~lag 1"),
            Coverage("fit: sd~residual"),
            *map(Level, (*CHECKS, "serial correlation", "covariance")),
        ],
        setting={"subjects": 100, "covariance": "ar1"},
        truth={"fit: corr~lag 1": 0.6, "fit: sd~residual": 1.0},
    ),
    Case(
        "MMRM, exchangeable but truly ar1, 100 subjects",
        lambda rng: trial(rng, 100, covariance="ar1"),
        misfit,
        [Power("serial correlation"), Power("covariance")],
        replicates=200,
    ),
]
