"""The test of a spline's basis in ``check()``, and the bands of a fitted curve."""

import numpy as np
import pandas as pd

import bayeslong as bl
from bayeslong.checks.knots import NAME, with_knots_test
from validation._outcomes import INTERVAL_REFITS, covered, refits
from validation.harness import Case, Covers, Level, Power

CAUTIOUS = (0.0, 0.065)
GRID = np.linspace(0.05, 0.95, 19)


def _curve(x, waves):
    return np.sin(2 * np.pi * waves * x)


def visits(random_seed, subjects=50, waves=1.0, dispersion=0.0):
    """Four visits of each subject, with a curve in x for both a normal response and a count."""
    rng, subject = np.random.default_rng(random_seed), np.repeat(np.arange(subjects), 4)
    x = rng.random(len(subject))
    curve, effect = _curve(x, waves), 0.5 * rng.normal(size=subjects)[subject]
    mixing = rng.gamma(1 / dispersion, dispersion, len(x)) if dispersion else 1.0
    responses = {
        "y": curve + effect + 0.5 * rng.normal(size=len(x)),
        "count": rng.poisson(np.exp(2 + curve) * mixing),
    }
    return pd.DataFrame({"id": subject, "visit": np.tile(range(4), subjects), "x": x, **responses})


def _basis(fit):
    """That one row of ``fit.check()``, without the cost of the others."""
    return with_knots_test(fit, 0.05, ({}, []))[0][NAME]


def poisson(data):
    return {"penalised": _basis(bl.GLM("count ~ s(x)", data, family="poisson").fit())}


def clustered(data):
    tests = {}
    for name, formula in (("penalised", "y ~ s(x)"), ("fixed", "y ~ s(x, knots=4, penalty=0)")):
        tests[f"GLMM, {name}"] = _basis(bl.GLMM(f"{formula} + (1 | id)", data).fit())
        tests[f"GEE, {name}"] = _basis(bl.GEE(formula, data, subject="id", time="visit").fit())
    return tests


def additive(data):
    def test(options):
        terms = " + ".join(f"s({x}, {options})" for x in ("x1", "x2", "x3"))
        model = bl.GLMM(f"y ~ {terms} + (1 | group)", data, family="poisson")
        return _basis(model.fit(method="reml"))

    return {"quadratic": test("basis='truncated'"), "cubic": test("knots=10")}


def bands(data, random_seed):
    fit = bl.GLM("count ~ s(x)", data, family="poisson").fit()
    truth = _curve(GRID, 1) - _curve(data["x"], 1).mean()
    bootstrap = fit.spline(x=GRID, method="bootstrap", **refits(random_seed, INTERVAL_REFITS))
    return {"Wald": covered(fit.spline(x=GRID), truth), "bootstrap": covered(bootstrap, truth)}


CASES = [
    *(
        Case(title, visits, poisson, [Level("penalised", within=CAUTIOUS)], setting, 300)
        for title, setting in (
            ("One wave, Poisson, 200 rows", {}),
            ("One wave, over-dispersed counts fitted as Poisson", {"dispersion": 0.3}),
        )
    ),
    Case("Five waves, Poisson, 200 rows", visits, poisson, [Power("penalised")], {"waves": 5}, 100),
    Case(
        "One wave, 30 subjects",
        visits,
        clustered,
        [
            Level(f"{model}, {spline}", within=CAUTIOUS)
            for model in ("GLMM", "GEE")
            for spline in ("penalised", "fixed")
        ],
        {"subjects": 30},
        200,
        smoke=1,
    ),
    Case(
        "Chen's additive mean, ten knots",
        bl.simulate.sine_bump,
        additive,
        [Power("quadratic"), Power("cubic")],
        {"shape": "additive"},
        20,
        smoke=0,
    ),
    Case(
        "Bands of one wave", visits, bands, [Covers("Wald"), Covers("bootstrap")], {}, 40, smoke=1
    ),
]
