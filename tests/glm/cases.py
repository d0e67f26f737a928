"""The models behind reference.json, which gives the origin and tolerance of each case."""

import json
from functools import cache
from pathlib import Path

import bayeslong as bl
from tests.support import data

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())

_ZERO = {"zero_inflation": "~ 1"}
_POISSON, _NB = {"family": "poisson"}, {"family": "negative_binomial"}
_BINOMIAL = {"family": "binomial", "trials": "total"}
_BETA = {"family": "beta_binomial", "trials": "total"}
MODELS = {
    "hepatitis_fit": ("seronegative ~ 0 + age", _BINOMIAL | {"link": "log"}),
    "yellow_fever_fit": (
        "positive ~ strain + interval",
        {"family": "binomial", "link": "cloglog", "trials": "pools", "offset": "log(pool_size)"},
    ),
    "bladder_fit": ("recurrences ~ number * size + I(number**2) + I(size**2)", _POISSON),
    "pvc_fit_b": ("postdrug ~ 1", _BINOMIAL),
    "pvc_fit_zib": ("postdrug ~ 1", _BINOMIAL | _ZERO),
    "pvc_fit_bb": ("postdrug ~ 1", _BETA),
    "pvc_fit_zibb": ("postdrug ~ 1", _BETA | _ZERO),
    "dmft_fit_p": ("dmft ~ 1", _POISSON),
    "dmft_fit_zip": ("dmft ~ 1", _POISSON | _ZERO),
    "dmft_fit_nb": ("dmft ~ 1", _NB),
    "dmft_fit_zinb": ("dmft ~ 1", _NB | _ZERO),
    "surgical_unit_fit": (
        "log_survival ~ enzyme_test + prognostic_index + alcohol_severe + blood_clotting",
        {},
    ),
    "miller_lumber_fit": ("customers ~ .", _POISSON),
    "recreation_fit": (
        "trips ~ userfee + costS + costH + ski + income + quality",
        _POISSON | _ZERO,
    ),
    "nmes_fit": ("visits ~ hospital + chronic + school + age + income", _POISSON | _ZERO),
    "salmonella_fit": ("colonies ~ dose + log(dose + 10)", _NB),
}


@cache
def fitted(case):
    formula, options = MODELS[case]
    return bl.GLM(formula, data(case.partition("_fit")[0]), **options).fit()
