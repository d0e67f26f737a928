"""The test of cumulative residuals, against the formulas written out and against invariances."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.errors import DataError, OptionError
from bayeslong.gof import cumulative_residuals
from bayeslong.gof.marginal.influence import influence_of
from validation.cumulative_residuals import visits

SEIZURES = "y ~ lbase * trt + lage + V4"
pytestmark = pytest.mark.filterwarnings("ignore::bayeslong.errors.BayeslongWarning")


@pytest.fixture(scope="module")
def epilepsy():
    return bl.datasets.load("epilepsy")


def run(fit, by="fitted", replicates=999):
    return cumulative_residuals(fit, by, replicates, random_seed=1)


def test_epilepsy_matches_an_independent_computation(epilepsy):
    """The values are from a separate NumPy implementation, with 15 quadrature points."""
    model = bl.GLMM(f"{SEIZURES} + (1 | subject)", epilepsy, family="poisson")
    for fit in (model.fit(quadrature=15), model.fit()):
        assert run(fit, "lbase").statistic == pytest.approx(11.660, abs=1e-3)
        assert run(fit, "lage").statistic == pytest.approx(17.879, abs=1e-3)


@pytest.mark.parametrize("by", ["x", "all"])
def test_a_linear_model_matches_the_formulas_written_out(by):
    data = visits(30, "gaussian", random_seed=1)
    fit = bl.GLM("y ~ x + z", data).fit(cov_type="cluster", groups="subject")
    x = np.c_[np.ones(120), data[["x", "z"]]]
    left = np.eye(120) - x @ np.linalg.pinv(x)
    ordered = data[["x"] if by == "x" else ["x", "z"]].to_numpy()
    below = (ordered[:, None] <= ordered).all(axis=2)
    terms = ((left @ data["y"])[:, None] * (left @ below)).reshape(30, 4, -1).sum(axis=1)
    test = run(fit, by, 20_000)
    np.testing.assert_allclose(np.sort(test.process), np.sort(terms.sum(0)) / 30**0.5, atol=1e-8)
    signs = np.random.default_rng(0).choice([-1, 1], (20_000, 30))
    derivatives = np.einsum("imk,imp->ikp", (left @ below).reshape(30, 4, -1), x.reshape(30, 4, 3))
    changes = (np.linalg.pinv(x).T * (left @ data["y"])[:, None]).reshape(30, 4, 3).sum(axis=1)
    lost = np.sum((derivatives @ changes.T) ** 2) * 30 / (30 - 3)
    null = np.abs(signs @ terms).max(axis=1) * np.sqrt((1 + lost / np.sum(terms**2)) / 30)
    assert test.null_distribution.mean() == pytest.approx(null.mean(), rel=0.01)


@pytest.mark.parametrize("by", ["x", "z"])
def test_the_simulated_processes_vary_as_the_observed_do_with_few_subjects(by):
    """For independent errors of variance 1, W has the variance of the indicators' residuals."""
    data, rng = visits(14, random_seed=1), np.random.default_rng(1)
    x, below = np.c_[np.ones(56), data[["x", "z"]]], data[[by]].to_numpy() <= np.unique(data[by])
    exact = np.sum((below - x @ np.linalg.pinv(x) @ below) ** 2) / 14
    ratios = []
    for _ in range(100):
        fit = bl.GLM("y ~ x + z", data.assign(y=rng.normal(size=56)))
        fit = fit.fit(cov_type="cluster", groups="subject")
        test = cumulative_residuals(fit, by, 20, rng)
        ratios.append(np.sum(test.replicated.to_numpy() ** 2) / 20 / exact)
    assert np.mean(ratios) == pytest.approx(1, abs=0.09)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1 | subject)", {"family": "negative_binomial"}),
        ("(1 + x | subject)", {"family": "poisson"}),
        ("(1 | clinic/subject)", {"family": "poisson"}),
        ("(1 | subject)", {"family": "poisson", "hurdle": "~ 1 + (1 | subject)"}),
    ],
)
def test_the_influence_of_a_subject_is_about_what_leaving_it_out_does(terms, options):
    data = visits(300, effect_sd=0.8, random_seed=4).assign(clinic=lambda d: d["subject"] // 2)
    rng = np.random.default_rng(1)
    extra = rng.normal(0, 0.8, 150)[data.clinic] + rng.normal(0, 0.5, 300)[data.subject] * data.x
    data["y"] = rng.poisson((data["y"] + 0.3) * np.exp(extra))
    outer = "clinic" if "clinic" in terms else "subject"
    fit, without = (
        bl.GLMM(f"y ~ x + {terms}", rows, **options).fit()
        for rows in (data, data[data[outer] != 0])
    )
    influence, layout = influence_of(fit), fit.model.layout
    change = influence.changes[influence.subjects[0]]
    moved = fit.model.working_point(fit.estimate)
    moved[influence.law.free] -= change
    size = len(layout.names)
    predicted = np.r_[
        layout.transform @ moved[:size], fit.model.components.parameters(moved[size:])[0]
    ]
    error, actual = ((x - without.params) / fit.bse for x in (predicted, fit.params))
    assert np.linalg.norm(error) < 0.15 * np.linalg.norm(actual)


def test_models_that_coincide_give_one_test(epilepsy):
    shuffled = epilepsy.sample(frac=1, random_state=0)
    glm = bl.GLM(SEIZURES, epilepsy, family="poisson").fit(cov_type="cluster", groups="subject")
    options = {"subject": "subject", "family": "poisson", "correlation": "independence"}
    expected = run(glm, "lage", 9999)
    for model in (bl.GEE, bl.EmpiricalLikelihood):
        test = run(model(SEIZURES, shuffled, **options).fit(), "lage", 9999)
        np.testing.assert_allclose(test.process, expected.process, atol=1e-6)
        assert test.pvalue == pytest.approx(expected.pvalue, abs=0.02)


def test_weights_are_repeated_rows_even_when_those_are_pooled():
    data = visits(10, random_seed=2).assign(w=50)
    weighted = run(bl.GLM("y ~ x", data, family="poisson", weights="w").fit(), "x", 4999)
    repeated = run(bl.GLM("y ~ x", pd.concat([data] * 50), family="poisson").fit(), "x", 4999)
    np.testing.assert_allclose(weighted.process, repeated.process, atol=1e-7)
    sizes = weighted.null_distribution.mean(), repeated.null_distribution.mean()
    assert sizes[0] == pytest.approx(sizes[1], rel=0.06)


def test_units_and_the_coding_of_two_categories_do_not_matter():
    data = visits(40, "gaussian", random_seed=3)
    plain, scaled = (
        run(bl.GLMM("y ~ x + (1 | subject)", rows).fit(method="reml"), "x")
        for rows in (data, data.assign(y=1e6 * data.y, x=1e-4 * data.x + 7))
    )
    assert (scaled.statistic / 1e6, scaled.pvalue) == pytest.approx(tuple(plain), rel=1e-4)
    data = visits(family="binomial", effect_sd=1.5, random_seed=3)
    binary, ordinal = (
        run(bl.GLMM("y ~ x + (1 | subject)", data, family=family).fit(), "x")
        for family in ("binomial", "ordinal")
    )
    assert tuple(ordinal) == pytest.approx(tuple(binary), rel=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda terms, data: bl.GLM(terms, data, family="poisson", zero_inflation="~ 1"),
        lambda terms, data: bl.GLMM(f"{terms} + (1 | subject)", data, family="poisson"),
        lambda terms, data: bl.GEE(terms, data, subject="subject", family="poisson"),
    ],
)
def test_a_square_is_missed_until_a_spline_supplies_it(build):
    data = visits(150, square=1.0, effect_sd=0.3, random_seed=5)
    bent = build("y ~ x", data).fit()
    assert run(bent, "x").pvalue < 0.005
    assert run(build("y ~ s(x)", data).fit(), "x").pvalue > 0.05


def test_check_names_dropout_as_a_cause_only_where_subjects_differ_in_size():
    data = visits(150, "gaussian", square=3.0, dropout=True, random_seed=1)
    for rows, unequal in (data, True), (data[data.groupby("subject").y.transform(len) == 4], False):
        notes = " ".join(bl.GLMM("y ~ x + (1 | subject)", rows).fit().check().notes)
        assert "residuals drift" in notes
        assert ("dropped out" in notes) == unequal


def test_dropout_weights_give_the_weighted_residuals():
    data = visits(200, "gaussian", dropout=True, random_seed=1)
    fit = bl.GEE("y ~ z", data, subject="subject", time="visit", dropout="~ previous").fit()
    weighted = fit.residuals() * fit.model.dropout.weights
    expected = weighted.groupby(data["z"]).sum().cumsum() / np.sqrt(200)
    np.testing.assert_allclose(run(fit, "z").process, expected, atol=1e-6)


def test_a_covariate_that_the_model_lacks_and_the_plot():
    data = visits(random_seed=1).sample(frac=1, random_state=1)
    data.loc[3, "y"] = np.nan
    fit = bl.GLMM("y ~ z + (1 | subject)", data, family="poisson").fit()
    test = run(fit, data["x"])
    assert test.pvalue == 0.001
    assert run(fit, data["x"].sort_index()).statistic == test.statistic
    ax = test.plot()
    assert (len(ax.lines), ax.get_xlabel()) == (21, "x")
    with pytest.raises(OptionError, match="pass the column itself"):
        run(fit, "x")
    with pytest.raises(DataError, match="'x' is missing or infinite in row 5"):
        run(fit, data["x"].drop(5))


def test_refusals_give_the_reason_and_an_alternative(epilepsy):
    data = epilepsy.assign(side=np.where(epilepsy.y == 0, "left", "none"), kind=epilepsy.y % 3)
    mixed = bl.GLMM("y ~ lbase + trt + V4 + (1 | subject)", data, family="poisson")
    crossed = bl.GLMM("y ~ lbase + (1 | subject) + (1 | period)", data, family="poisson")
    for fit, by, message in [
        (crossed.fit(), "fitted", "are crossed.*bl.anova"),
        (mixed.fit(method="pql"), "fitted", "Use method='ml'"),
        (mixed.fit(), "V4", "no form to test"),
        (mixed.fit(), "y", "rise with the response"),
        (mixed, "fitted", "takes the fit of"),
        (bl.GLM("y ~ 1", data).fit(), "fitted", "no form to test"),
        (bl.GLM("y ~ lbase", data, priors="default").fit(), "fitted", "priors=None"),
        (bl.GLM("y ~ lbase", data, censored="side").fit(), "fitted", "censored.*bl.anova"),
        (bl.GLM("kind ~ lbase", data, family="multinomial").fit(), "fitted", "hosmer_lemeshow"),
    ]:
        with pytest.raises(OptionError, match=message):
            run(fit, by)
    with pytest.raises(DataError, match="but the data have 8 subjects"):
        run(bl.GEE("y ~ x", visits(8, random_seed=1), subject="subject").fit())


def test_laplaces_bias_does_not_pass_for_a_wrong_mean():
    """With 3,000 short binary series it is several standard errors."""
    data, rng = visits(3000, random_seed=1), np.random.default_rng(1)
    effects = rng.normal(0, [2, 1], (3000, 2))[data["subject"]]
    data["y"] = rng.logistic(-1 + effects[:, 0] + (1 + effects[:, 1]) * data["x"]) > 0
    assert run(bl.GLMM("y ~ x + (x | subject)", data, family="binomial").fit(), "x").pvalue > 0.05
    nested = bl.GLMM(
        "y ~ x + (1 | ward/subject)", data[:400].assign(ward=data.subject // 4), family="binomial"
    )
    with pytest.raises(OptionError, match="rests on Laplace's approximation"):
        run(nested.fit())


def test_nor_does_its_bias_for_sparse_counts_in_nested_factors():
    pvalues = []
    for seed in range(5):
        data, rng = visits(3000, random_seed=seed), np.random.default_rng(seed + 5)
        data["ward"] = data["subject"] // 3
        effects = rng.normal(0, 1, 3000)[data["subject"]] + rng.normal(0, 0.7, 1000)[data["ward"]]
        data["y"] = rng.poisson(np.exp(-1.5 + data["x"] + effects))
        fit = bl.GLMM("y ~ x + (1 | ward/subject)", data, family="poisson").fit()
        pvalues.append(run(fit, "x", 199).pvalue)
    assert stats.combine_pvalues(pvalues).pvalue > 0.01
