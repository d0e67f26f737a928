"""Fits against lme4, glmmTMB, MASS and mgcv. Each case of reference.json names its origin."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import bayeslong as bl
from tests.support import data

CASES = {x["id"]: x for x in json.loads(Path(__file__).with_name("reference.json").read_text())}
EXPECTED_CURVATURE = CASES.pop("cbpp_cloglog_expected")


def fitted(case):
    options = {
        key: case[key] for key in ("family", "link", "trials", "zero_inflation") if key in case
    }
    return bl.GLMM(case["formula"], data(case["data"]), **options).fit(
        method={"laplace": "ml", "agq": "ml"}.get(case["method"], case["method"]),
        quadrature=case.get("quadrature", 1),
        scale=case.get("fixed_scale"),
    )


def ours(fit, key):
    kind, _, name = key.removesuffix("]").partition("[")
    in_r = {re.sub(r"C\((\w+)\)|\[T\.(.*)\]", r"\1\2", x): x for x in fit.params.index}
    return {
        "loglik": lambda: fit.llf,
        "restricted_loglik": lambda: fit.llf,
        "beta": lambda: fit.params[in_r[name]],
        "se": lambda: fit.bse[in_r[name]],
        "sd": lambda: fit.params[f"sd~{name}"],
        "corr": lambda: fit.params[f"corr~{name}"],
        "zi": lambda: fit.params[in_r[f"zero~{name}"]],
        "sigma": lambda: fit.sigma,
        "nb_size": lambda: 1 / fit.dispersion,
        "deviance": lambda: fit.deviance,
        "edf": lambda: fit.conditional_edf,
        "fitted": lambda: fit.predict().iloc[int(name.split()[1]) - 1],
    }[kind]()


@pytest.mark.parametrize("name", CASES)
def test_matches_the_peer(name):
    case = CASES[name]
    fit, tolerance = fitted(case), case["tolerance"]
    assert fit.converged
    for key, value in case["values"].items():
        allowed = tolerance.get(key.partition("[")[0], tolerance.get("default"))
        assert ours(fit, key) == pytest.approx(value, abs=allowed), key
    assert np.isnan(fit.llf) == (case["method"] == "pql")


def test_curvature_is_observed_and_not_expected():
    assert fitted(EXPECTED_CURVATURE).llf - EXPECTED_CURVATURE["values"]["loglik"] > 0.04
