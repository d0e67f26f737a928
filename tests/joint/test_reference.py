"""Every reference case, from the default starting values.

reference.json gives each case's origin: Mamun (2019), jmcm 0.2.4, or an independent
recomputation. An id is data-model-degrees, the degrees being those of the mean, the angle and the
log-variance. Keys ending in _k are powers, and in _at_x fitted curves.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.errors import DataWarning
from tests.support import data

CASES = {c["id"]: c for c in json.loads(Path(__file__).with_name("reference.json").read_text())}
PREFIXES = {"beta": "", "lambda": "variance~", "gamma": "correlation~"}


def table(name):
    if name == "cd4":
        return data("cd4").assign(y=lambda d: np.sqrt(d.cd4), t=lambda d: d.time)
    if name == "progesterone":
        return data(name).assign(y=lambda d: d.log_pdg, t=lambda d: d.day)
    cattle = data("cattle").query("group == 'A'")
    return cattle.assign(
        y=cattle.weight, t=cattle.occasion if name == "cattle" else cattle.day / 14 + 1
    )


def powers(x, degree):
    return " + ".join([x, *(f"I({x} ** {k})" for k in range(2, int(degree) + 1))])


def named(key):
    """The parameter that a key such as gamma_2 or beta_smoke stands for."""
    part, term = key.split("_")
    x = "lag" if part == "gamma" else "t"
    term = {"0": "Intercept", "1": x}.get(term, f"I({x} ** {term})" if term.isdigit() else term)
    return PREFIXES[part] + term


def ours(fit, key):
    if key == "loglik":
        return fit.llf
    if key == "n_parameters":
        return len(fit.params)
    if key.startswith("se_"):
        return fit.bse[named(key[3:])]
    if "_at_" not in key:
        return fit.params[named(key)]
    x = float(key.rpartition("_")[2])
    if key.startswith("mean"):
        return fit.predict(pd.DataFrame({"t": [x]})).iloc[0]
    if key.startswith("logvar"):
        return np.log(fit.curve("variance", x)["estimate"].iloc[0])
    return fit.curve("correlation", x)["estimate"].iloc[0]


def agree(case, actual):
    tolerance = case["tolerance"]
    for key, expected in case["values"].items():
        allowed = tolerance["abs"] + tolerance["rel"] * abs(expected)
        allowed = tolerance["loglik_abs"] if "loglik" in key else allowed
        assert actual(key) == pytest.approx(expected, abs=allowed), key


def joint(formula, frame, **options):
    return bl.JointModel(formula, frame, subject="id", time="t", **options)


@pytest.mark.parametrize("name", [name for name in CASES if name[-3:].isdigit()])
def test_fitted_polynomials_and_splines(name):
    _, source, kind, (p, q, d) = name.split("-")
    knots = {"cd4": 5, "progesterone": 4}.get(source, 2)
    spline = f" + s(t, penalty=0, knots={knots}, placement='equal')"
    spline = " + s(t, penalty=0)" if kind == "model3q" else spline
    fit = joint(
        f"y ~ {powers('t', p)}" + spline * kind.startswith("model"),
        table(source),
        variance=powers("t", d) + spline * kind.startswith("model3"),
        correlation=powers("lag", q),
        structure=kind if kind in ("mcd", "acd") else "hpc",
    ).fit()
    assert fit.converged
    agree(CASES[name], lambda key: ours(fit, key))


@pytest.mark.parametrize(
    ("structure", "phi"), [("hpc", [1.1, 0.05]), ("mcd", [0.4, -0.1]), ("acd", [0.5, -0.05])]
)
def test_likelihood_at_given_values(structure, phi):
    def actual(key):
        rows = table("cd4") if key == "loglik" else table("cd4").query("id == 10005")
        model = joint("y ~ t", rows, variance="~ t", structure=structure)
        return model.loglike([27, -1.5, 3.6, 0.05, *phi])

    agree(CASES[f"joint-cd4-fixed-{structure}"], actual)


@pytest.mark.parametrize(
    ("kind", "terms"),
    [
        ("ridge", "0 + s(t, knots=10, placement='equal', penalty=0.01, penalize='ridge')"),
        ("difference", "s(t, knots=10, placement='equal', penalty=1)"),
    ],
)
def test_fixed_penalties(kind, terms):
    fit = joint(f"y ~ {terms}", table("cd4"), variance="~ t").fit()
    # The penalty is the sum of squares of the last coefficients: all 14, or the 12 differences.
    tau, count = (0.01, 14) if kind == "ridge" else (1.0, 12)
    penalty = tau / 2 * np.sum(fit.params.iloc[:14].iloc[-count:] ** 2)
    own = {"penalised_loglik": fit.llf - penalty, "edf_mean": fit.edf - 4}
    agree(CASES[f"joint-cd4-penalised-{kind}"], lambda key: own.get(key) or ours(fit, key))


def test_varying_coefficients():
    macs = data("macs_cd4pct")
    x, age = ((macs[name] - macs[name].mean()) / macs[name].std() for name in ("precd4", "age"))
    macs = macs.assign(t=macs.time, x=x, age=age)
    options = "knots=[1.3, 3.0], penalty=0"
    terms = f"s(t, {options}) + s(t, by=x, {options}) + smoke + age"
    with pytest.warns(DataWarning, match="Tied times: 51 rows"):
        model = joint(f"log(cd4pct) ~ {terms}", macs, variance=terms, correlation=powers("lag", 2))
    fit = model.fit()

    def actual(key):
        if "_at_" not in key:
            return ours(fit, key)
        t, at = float(key[-1]), {"x": 0, "smoke": 0, "age": 0}
        return {
            "alpha1": fit.curve("mean", t, at=at)["estimate"],
            "alpha2": fit.spline("s(t):x", t)["estimate"],
            "f1": np.log(fit.curve("variance", t, at=at)["estimate"]),
            "f2": fit.spline("variance~s(t):x", t)["estimate"],
        }[key.partition("_")[0]].iloc[0]

    agree(CASES["joint-macs-varying"], actual)


def test_raw_eighth_powers_of_days_reach_the_maximum():
    cattle = table("cattle").assign(t=lambda d: d.day)
    options = {"variance": powers("t", 2), "correlation": powers("lag", 2)}
    fit = joint(f"y ~ {powers('t', 8)}", cattle, **options).fit()
    assert fit.converged
    assert fit.llf == pytest.approx(CASES["joint-cattleday-hpc-822"]["values"]["loglik"], abs=1e-3)
