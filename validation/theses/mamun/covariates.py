"""Mamun's (2019) chapters 5 and 6: the test of one covariate, and selection among four."""

from functools import partial

import bayeslong as bl
from validation._outcomes import nested
from validation.harness import Rejection, Share
from validation.theses.table import Measure, Table

_FAMILIES = {"normal": "gaussian"}
#: The thesis' odds of a structural zero are 0.25.
_ZEROS = 0.2
_TESTS = {"score": "Score test", "wald": "Wald test", "lr": "Likelihood ratio", "f": "F test"}
_CRITERIA = ("aic", "bic")


def _draw(n, family, coefficients, random_seed, **options):
    """One data set, with every coefficient in order. It carries the model that is fitted to it."""
    family, (*first, last) = _FAMILIES.get(family, family), coefficients
    data = bl.simulate.regression(
        n, family=family, coefficients=first, effect=last, random_seed=random_seed, **options
    )
    data.attrs["model"] = {
        "family": family,
        "trials": "trials" if "trials" in data else None,
        "zero_inflation": "~ 1" if "zero_inflation" in options else None,
    }
    return data


def _table_5_1(response, n, slope, random_seed):
    return _draw(n, response, (1, -1, slope), random_seed)


def _table_5_2(n, m, slope, random_seed):
    return _draw(n, "binomial", (1, -1, slope), random_seed, trials=m)


def _table_5_3(response, n, slope, random_seed):
    others = (0.2, -0.1, -0.2) if response == "binomial" else (-0.3, 0.2, 0.3)
    return _draw(n, response, (1, slope, *others), random_seed)


def _table_5_4(n, slope, random_seed):
    return _draw(n, "negative_binomial", (2, -0.3, slope), random_seed)


def _table_5_5(n, slope, random_seed):
    return _draw(n, "negative_binomial", (2, slope, -0.3, 0.2, -0.1), random_seed)


def _table_5_6(theta, n, slope, random_seed):
    return _draw(n, "beta_binomial", (1, -0.5, slope), random_seed, dispersion=theta)


def _table_5_7(n, slope, random_seed):
    return _draw(n, "beta_binomial", (1, slope, -0.5, 0.4, 0.5), random_seed, dispersion=9)


def _table_6_1(response, n, slope, random_seed):
    first = (0.2, -0.1) if response == "binomial" else (0.3, -0.9) if slope else (1, -0.3)
    return _draw(n, response, (*first, slope), random_seed, zero_inflation=_ZEROS)


def _inflated_selection(family, n, slope, random_seed):
    return _draw(n, family, (1, slope, -0.3, 0.2, 0.3), random_seed, zero_inflation=_ZEROS)


def _model(data, terms):
    return bl.GLM(f"y ~ {terms}", data, **data.attrs["model"])


def _added_covariate(data, response=None):
    fits = (_model(data, terms).fit() for terms in ("x1", "x1 + x2"))
    return nested(*fits, [test for test in _TESTS if test != "f" or response == "normal"])


def _selections(data, *, tests=("score",)):
    """Whether each procedure keeps x1. The thesis' criteria never choose the empty model."""
    model = _model(data, "x1 + x2 + x3 + x4")
    kept = {test: "x1" in bl.select.forward(model, test).terms for test in tests}
    subsets = bl.select.subsets(model).steps.set_index("term").drop("1")
    return kept | {name: "x1" in subsets[name].idxmin() for name in _CRITERIA}


_test_table = partial(
    Table,
    analyze=_added_covariate,
    measures={key: Measure(f"{x}, % rejected", Rejection(key), 100) for key, x in _TESTS.items()}
    | {"f-counts": Measure("F test of counts, % rejected", None)},
    printed_replicates=10_000,
    replicates=500,
)
_selection_table = partial(
    Table,
    analyze=_selections,
    measures={
        "score": Measure("Forward by score test, % kept", Share("score"), 100),
        "wald": Measure("Forward by Wald test, % kept", Share("wald"), 100),
        "lr": Measure("Forward by likelihood ratio, % kept", Share("lr"), 100),
    }
    | {name: Measure(f"{name.upper()}, % kept", Share(name), 100) for name in _CRITERIA},
    printed_replicates=10_000,
    replicates=160,
    smoke=False,
)

TABLES = [
    _test_table(
        "mamun-5.1",
        "Tests of a covariate, normal and Poisson",
        design="""There are n rows with two standard normal covariates. The linear predictor is
        1 − x₁ + slope·x₂, and x₂ is tested at the 5% level. The normal variance is 2, which the
        thesis states only for Table 5.3. The library has no F test for Poisson or binomial
        responses, so those cells are declared but not run.""",
        generate=_table_5_1,
        representative=[
            {"response": "normal", "n": 50, "slope": 0},
            {"response": "normal", "n": 50, "slope": 0.5},
            {"response": "poisson", "n": 50, "slope": 0.1},
        ],
        reason="""The levels reproduce, and the powers do not. In theory the F test has a power of
        66% with a variance of 2, and of 39% with an SD of 2, so the thesis probably used the
        latter. We cannot explain the lower printed power for Poisson counts.""",
    ),
    _test_table(
        "mamun-5.2",
        "Tests of a covariate, binomial",
        design="The design is that of Table 5.1, with m trials in each row.",
        generate=_table_5_2,
        representative=[{"n": 30, "m": 20, "slope": 0.15}],
        smoke=False,
    ),
    _selection_table(
        "mamun-5.3",
        "Selection among four covariates",
        design="""The first of four standard normal covariates has the given slope, and the figure
        is how often it is kept. The other slopes are −0.3, 0.2 and 0.3, or 0.2, −0.1 and −0.2 for
        40 binomial trials. The thesis does not state the intercept, and we take 1. Forward
        selection tests at the 5% level, and the criteria compare all 15 subsets. Only 22 of the 36
        rows are legible in the scan.""",
        generate=_table_5_3,
        representative=[{"response": "poisson", "n": 50, "slope": 0.001}],
        smoke=True,
    ),
    _test_table(
        "mamun-5.4",
        "Tests of a covariate, negative binomial",
        design="""The log mean is 2 − 0.3 x₁ + slope·x₂, and the variance is mu + 0.03 mu² for a
        mean mu. The rest is as in Table 5.1.""",
        generate=_table_5_4,
        representative=[{"n": 50, "slope": slope} for slope in (0, 0.1)],
        smoke=False,
    ),
    _selection_table(
        "mamun-5.5",
        "Selection, negative binomial",
        design="""The design is that of Table 5.3, with the variance of Table 5.4. The intercept is
        2, and the other slopes are −0.3, 0.2 and −0.1. The thesis omits the second of these, which
        we take from Table 5.3.""",
        generate=_table_5_5,
        representative=[{"n": 30, "slope": 0.15}],
        reason="""The criteria reproduce, and forward selection does not. Its printed power is far
        below that of a single score test with the same slope and size, which is 48% in Table
        5.4.""",
    ),
    _test_table(
        "mamun-5.6",
        "Tests of a covariate, beta-binomial",
        design="""Each row has 40 trials, with the logit 1 − 0.5 x₁ + slope·x₂ and a correlation
        of theta / (1 + theta). The thesis states that theta is 9, a correlation of 0.9. Some
        software takes 9 for the sum of the beta's shapes, which makes theta 1/9, so we set the same
        printed figures beside both readings.""",
        generate=_table_5_6,
        representative=[{"n": 50, "slope": slope} for slope in (0, 0.2)],
        replicates=300,
        reason="""The levels reproduce under both readings. The powers reproduce only with a theta
        of 1/9, so that is probably what the thesis simulated.""",
    ),
    _selection_table(
        "mamun-5.7",
        "Selection, beta-binomial",
        design="""The design is that of Table 5.3, with the other slopes −0.5, 0.4 and 0.5. The
        thesis does not restate theta, so we take the 9 of Table 5.6.""",
        generate=_table_5_7,
        representative=[{"n": 50, "slope": 0.001}],
        reason="""The criteria reproduce. The printed level of forward selection rises from 18% to
        42% as n grows from 10 to 50, which a 5% test should not do and the single score test of
        Table 5.6 does not do. We have not found the cause.""",
    ),
    _test_table(
        "mamun-6.1",
        "Tests of a covariate, with excess zeros",
        design="""A fifth of the responses are structural zeros. The Poisson log mean is
        1 − 0.3 x₁ for the level, and 0.3 − 0.9 x₁ + slope·x₂ for the power. The logit of 40
        binomial trials is 0.2 − 0.1 x₁ + slope·x₂.""",
        generate=_table_6_1,
        representative=[
            {"response": "poisson", "n": 20, "slope": 0},
            {"response": "binomial", "n": 20, "slope": 0.15},
        ],
    ),
    *(
        _selection_table(
            f"mamun-{number}",
            f"Selection, zero-inflated {name}",
            design=f"""The design is that of Table 5.3, with {name} responses of which a fifth are
            structural zeros. The other slopes are −0.3, 0.2 and 0.3.""",
            generate=partial(_inflated_selection, name.lower()),
            analyze=partial(_selections, tests=("score", "wald", "lr")),
            representative=[{"n": 50, "slope": slope}],
        )
        for number, name, slope in (("6.2", "Poisson", 0.001), ("6.3", "binomial", 0.1))
    ),
]
