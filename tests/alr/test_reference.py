"""Against R's glm, polr and multinom, and Hansen (2012). reference.json gives each origin."""

import json
import re
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.errors import InferenceWarning
from bayeslong.gof.path.bins import bin_columns, pearson, pool_rows
from tests.support import data

CASES = json.loads((Path(__file__).parent / "reference.json").read_text())
KEYS = {"subject": "subject", "time": "visit"}


def of_kind(kind):
    return [name for name, case in CASES.items() if case.get("spec", {}).get("kind") == kind]


def fitted(case):
    spec = case["spec"]
    options = dict(spec["model"])
    formula = f"{spec['response']} ~ {' + '.join(options.pop('covariates'))}"
    subject = spec.get("subject", "subject")
    return bl.ALR(formula, data(case["data"]), subject=subject, time="visit", **options).fit()


def our_name(name, model):
    tier, term = name.split(":")
    early = "" if tier in ("all", f"t{model['lags'] + 1}") else f"visit{tier[1:]}"
    if term.startswith("cut"):
        above = model["levels"][model["levels"].index(int(term[3:])) + 1]
        return f"cut~{term[3:]}|{above}" + (f"[{early}]" if early else "")
    return (f"{early}~" if early else "") + re.sub(r"=(\d)", r"[T.\1]", term)


def at(fit, params):
    """The fit, moved to given parameters."""
    return type(fit)(fit.model, fit.estimate.at(pd.Series(params)[fit.params.index].to_numpy()))


@pytest.mark.parametrize("name", of_kind("alr"))
def test_fit(name):
    case = CASES[name]
    fit, values = fitted(case), dict(case["values"])
    assert fit.converged
    assert fit.llf == pytest.approx(values.pop("loglik"), abs=1e-5)
    assert fit.nobs == values.pop("n_obs")
    assert len(fit.params) == fit.edf == values.pop("n_params")
    for key, value in values.items():
        actual = fit.params[our_name(key, case["spec"]["model"])]
        assert actual == pytest.approx(value, abs=case["tolerance"])
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf)


@pytest.mark.parametrize("form", ["sum", "split"])
def test_bonney(form):
    values = dict(CASES[f"ohio_bonney_{form}"]["values"])
    fit = bl.ALR("resp ~ smoke", data("ohio"), subject="id", time="visit", history=form).fit()
    names = {"S": "history", "Sp": "history[1]", "Sm": "history[0]"}
    assert fit.llf == pytest.approx(values.pop("loglik"), abs=1e-5)
    expected = {names.get(key, key): value for key, value in values.items()}
    assert fit.params.to_dict() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", of_kind("path_test"))
def test_path_test(name):
    case = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        test = bl.gof.path_chi2(fitted(case), **case["spec"]["options"])
    actual = {"X2": test.statistic, "p": test.pvalue, "X2_at_raw_mle": test.statistic_at_fit}
    actual |= {key: getattr(test, key) for key in ("df", "n_rows", "n_bins", "rank")}
    assert actual == pytest.approx(case["values"], rel=1e-5, abs=0)
    for key, value in case.get("bin_estimate", {}).items():
        assert test.params[our_name(key, case["spec"]["model"])] == pytest.approx(value, abs=1e-4)
    if "table" in case:
        bins = pd.DataFrame([x for row in case["table"] for x in row["bins"]])
        assert [" | ".join(paths) for paths in test.bins["paths"]] == bins["paths"].tolist()
        assert test.table["observed"].tolist() == bins["observed"].tolist()
        np.testing.assert_allclose(test.table["expected"], bins["expected"], atol=2e-4)


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("balanced", [0.125] * 8),
        ("unbalanced", [0.12, 0.05, 0.25, 0.225, 0.10, 0.10, 0.15, 0.005]),
        ("unbalanced_as_listed", [0.12, 0.05, 0.25, 0.10, 0.225, 0.10, 0.15, 0.005]),
    ],
)
def test_table_3_5_drop_out(sim_fit, name, weights):
    cuts = ["cut~-1|0[visit2]", "cut~0|1[visit2]", "cut~-1|0", "cut~0|1"]
    cuts = dict(zip(["beta01", "beta02", "gamma01", "gamma02"], cuts, strict=True))
    slopes = {"beta1": "visit2~V", "beta2": "visit2~W", "beta3": "visit2~lag1[T.1]"}
    slopes |= {"gamma1": "V", "gamma2": "W", "gamma3": "lag1[T.1]", "gamma4": "lag2[T.1]"}
    starts = pd.DataFrame(product([0, 1], repeat=3), columns=["y", "V", "W"])
    for severity, thesis in CASES["table3.5_balanced"]["thesis_parameters"].items():
        params = {ours: thesis[key] for key, ours in cuts.items()}
        fit = at(sim_fit, params | {ours: -thesis[key] for key, ours in slopes.items()})
        paths = fit.path_probabilities(starts, visits=3)
        assert paths.shape == (8, 15)
        absorbed = paths.filter(regex="-1$").sum(axis=1)
        expected = CASES[f"table3.5_{name}"]["values"][severity]
        assert 100 * absorbed @ weights == pytest.approx(expected, abs=1e-6)
        forecast = fit.forecast(starts, visits=3, by="subject")["mean"]
        np.testing.assert_allclose(forecast.loc[:, 3, -1], absorbed)


def test_figure_4_1_with_time_varying_covariates():
    frame, rng = bl.simulate.transitions(random_seed=1), np.random.default_rng(1)
    frame[["Age", "BMB", "SWI"]] = rng.normal(size=(len(frame), 3))
    fit = bl.ALR("y ~ Age + BMB + SWI", frame, **KEYS, logit="ordinal", absorbing=-1).fit()
    params = {"Age": -0.094, "BMB": -0.192, "SWI": 0.940, "lag1[T.1]": 5.175}
    new = pd.DataFrame(
        {"subject": list("AAABBB"), "visit": [1, 2, 3] * 2, "y": [0, None, None] * 2}
    )
    new["Age"], new["BMB"] = [80] * 3 + [65] * 3, [9, 1, 3, 9, 0, 1]
    new["SWI"] = [9, -0.7, -1.2, 9, -0.3, -0.3]
    fit = at(fit, params | {"cut~-1|0": -9.434, "cut~0|1": -5.154})
    actual = fit.forecast(new, by="subject")["mean"].loc[:, 2, -1]
    assert actual.to_dict() == pytest.approx(CASES["figure4.1"]["values"], abs=1e-8)


@pytest.mark.parametrize(
    ("name", "labels", "sizes"),
    [
        ("table3.2_rows", [f"{k:03b}" for k in range(8)], [5, 11, 15, 7, 62, 50, 7, 43]),
        (
            "table4.2_rows",
            [f"({start},{x})" for start in "01" for x in ("0", "1-2", "3+")],
            [18, 10, 9, 14, 5, 3],
        ),
    ],
)
def test_row_pooling(name, labels, sizes):
    rows = pool_rows(sizes, 10)
    actual = {" & ".join(labels[k] for k in row): sum(sizes[k] for k in row) for row in rows}
    assert actual == CASES[name]["values"]


@pytest.mark.parametrize("min_last", [0, 1])
def test_table_3_3_columns(min_last):
    expected = np.array([0.5, 6, 10, 0.02, 1, 1, 2, 0.01, 1, 4, 0.01, 0.02, 4, 0.04, 0.4])
    actual = {
        ",".join(map(str, x + 1)): expected[x].sum() for x in bin_columns(expected, 5, min_last)
    }
    assert actual == pytest.approx(CASES["table3.3_columns"]["values"], abs=1e-9)


def test_table_4_2_statistic():
    observed = np.array([6, 6, 5, 15, 4, 1, 4, 9, 7, 2, 0])
    expected = np.array(
        [4.7, 8.135, 4.163, 14.008, 5.143, 2.344, 2.505, 11.283, 3.337, 2.645, 0.735]
    )
    assert pearson(observed, expected) == pytest.approx(CASES["table4.2_statistic"]["values"]["X2"])
