"""Deng (2001) and Mamun (2019): printed values, and independent recomputations of them."""

import json
from pathlib import Path

import numpy as np
import pytest

import bayeslong as bl
from tests.support import data

pytestmark = pytest.mark.filterwarnings(
    "ignore:The null model makes zeros so rare", "ignore::bayeslong.errors.BoundaryWarning"
)

CASES = json.loads((Path(__file__).parent / "reference.json").read_text())
ZIP = {"family": "poisson", "zero_inflation": "~ 1"}
MODELS = {
    "dmft.csv": ("dmft ~ 1", {"family": "poisson"}),
    "pvc.csv": ("postdrug ~ 1", {"family": "binomial", "trials": "total"}),
    "yellow_fever.csv": (
        "positive ~ strain + interval",
        {"family": "binomial", "trials": "pools", "link": "cloglog", "offset": "log(pool_size)"},
    ),
    "bladder.csv": (
        "recurrences ~ number * size + I(number**2) + I(size**2)",
        {"family": "poisson"},
    ),
    "surgical_unit.csv": ("log_survival ~ . - survival", {}),
    "miller_lumber.csv": ("customers ~ .", {"family": "poisson"}),
    "recreation.csv": ("trips ~ .", ZIP),
    "nmes.csv": ("visits ~ .", ZIP),
    "salmonella.csv": ("colonies ~ dose + log_dose", {"family": "negative_binomial"}),
}


def model_of(case, **changes):
    formula, options = MODELS[case["data"]]
    frame = data(case["data"])
    if "dose" in frame:
        frame["log_dose"] = np.log(frame["dose"] + 10)
    return bl.GLM(formula, frame, **options | changes)


def assert_matches(actual, case):
    wanted = case["values"]
    assert {key: actual[key] for key in wanted} == pytest.approx(wanted, abs=case["tolerance"])


@pytest.mark.parametrize("name", [name for name in CASES if "score_tests" in name])
def test_score_tests(name):
    case = CASES[name]
    counts = MODELS[case["data"]][1]["family"] == "poisson"
    plain = model_of(case).fit()
    dispersed = model_of(case, family="negative_binomial" if counts else "beta_binomial").fit()
    inflated = model_of(case, zero_inflation="~ 1").fit()
    tests = {
        "dispersion": bl.gof.overdispersion(plain),
        "zero_inflation": bl.gof.zero_inflation(plain),
        "dispersion_given_zero_inflation": bl.gof.overdispersion(inflated),
        "zero_inflation_given_dispersion": bl.gof.zero_inflation(dispersed),
    }
    actual = {f"z_{key}": test.statistic for key, test in tests.items()}
    actual |= {f"chi2_{key}": test.chi2 for key, test in tests.items()}
    actual["chi2_joint"] = bl.gof.overdispersion_and_zero_inflation(plain).statistic
    actual |= {"null_omega": inflated.zero_probability, "null_dispersion": dispersed.dispersion}
    assert_matches(actual, case)


def test_first_order_mixture():
    case = CASES["dmft_first_order_mixture"]
    test = bl.gof.zero_inflation(model_of(case).fit(), first_order=True)
    mu = np.exp(test.params["Intercept"])
    assert_matches({"mu": mu, "tau": test.tau, "loglik": test.llf, "chi2": test.chi2}, case)


def test_first_order_mixture_is_refused_on_pvc():
    fit = model_of(CASES["pvc_score_tests"]).fit()
    with pytest.raises(bl.errors.EstimationError, match=r"valid range.*0\.138.*0\.039"):
        bl.gof.zero_inflation(fit, first_order=True)


@pytest.mark.parametrize("name", [name for name in CASES if "forward" in name])
def test_forward_selection(name):
    case, actual = CASES[name], {}
    model = model_of(case)
    prefixes = {key.partition(".")[0].removeprefix("refused_") for key in case["values"]}
    for prefix in prefixes - {"step", "n_selected"}:
        test, _, information = prefix.partition("_")
        chosen = bl.select.forward(model, test, information=information or None)
        assert chosen.terms == list(chosen.steps["term"])
        path = {f"step.{term}": k + 1 for k, term in enumerate(chosen.terms)}
        assert (
            path == {key: x for key, x in actual.items() if key.startswith("step.")} or not actual
        )
        actual |= path | {"n_selected": len(chosen.terms)}
        actual |= {f"{prefix}.{x.term}": x.statistic for x in chosen.steps.itertuples()}
        best_left = chosen.refused.head(1).itertuples()
        actual |= {f"refused_{prefix}.{x.term}": x.statistic for x in best_left}
    assert_matches(actual, case)


@pytest.mark.parametrize(
    ("name", "formula", "time", "grid", "chosen", "bic"),
    [
        ("cattle", "weight ~ 1", "occasion", ([7, 8, 9], [1, 2], [1, 2]), (8, 2, 2), 51.56),
        ("cd4", "sqrt(cd4) ~ time", "time", ([4, 8], [1, 3], [1, 3]), (8, 1, 1), 26.73),
    ],
)
def test_degrees_by_the_bic_of_mamun(name, formula, time, grid, chosen, bic):
    frame = data(name).query("group == 'A'") if name == "cattle" else data(name)
    model = bl.JointModel(formula, frame, subject="id", time=time)
    parts = ("mean", "variance", "correlation")
    actual = bl.select.degrees(model, "bic_subject", **dict(zip(parts, grid, strict=True)))
    assert actual.degrees == dict(zip(parts, chosen, strict=True))
    assert actual.steps["bic_subject"][0] == pytest.approx(bic, abs=0.005)
    # jmcm 0.2.4, with the constant restored.
    llf = {"cattle": -1051.202554, "cd4": -7076.077409}[name]
    assert actual.fit.llf == pytest.approx(llf, abs=1e-3)
