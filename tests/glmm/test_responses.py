"""Ordinal, hurdle, censored and heavy-tailed mixed models: identities, boundaries and checks."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayeslong as bl
from bayeslong.errors import BoundaryWarning, ConvergenceWarning, DataError, OptionError
from tests.support import data

RATINGS = "y ~ trt + visit + (1 | subject)"
COUNTS = "y ~ x + (1 | g)"
HURDLE = {"family": "negative_binomial", "hurdle": "~ x + (1 | g)"}


@pytest.fixture(scope="module")
def ordinal():
    return bl.GLMM(RATINGS, data("koch"), family="ordinal").fit()


@pytest.fixture
def panel():
    """Sixty subjects of six rows in two arms, with their effects `b` and a normal response."""
    rng, g = np.random.default_rng(5), np.repeat(np.arange(60), 6)
    x, b = rng.normal(size=360), rng.normal(size=60)[g]
    return pd.DataFrame({"g": g, "x": x, "b": b, "arm": g % 2, "y": rng.normal(x + b)})


def test_two_categories_are_a_binomial_model():
    koch = data("koch").eval("y = 1 * (y > 1)")
    fit, binomial = (
        bl.GLMM(RATINGS, koch, family=family).fit() for family in ("ordinal", "binomial")
    )
    assert fit.llf == pytest.approx(binomial.llf, abs=1e-7)
    assert fit.params["threshold~0|1"] == pytest.approx(-binomial.params["Intercept"], rel=1e-5)
    assert fit.bse["threshold~0|1"] == pytest.approx(binomial.bse["Intercept"], rel=1e-4)
    new = koch.head(3).assign(subject=[1, 2, 999])
    for effects in ("predicted", "average"):
        ours, theirs = (
            x.predict(new, effects=effects, interval="confidence") for x in (fit, binomial)
        )
        for column in ("mean", "se"):
            assert np.allclose(np.reshape(ours[column], (3, 2))[:, 1], theirs[column], rtol=1e-4)


def test_ordinal_model_with_thresholds_alone():
    fit = bl.GLMM("y ~ (1 | subject)", data("koch"), family="ordinal").fit(quadrature=21)
    *thresholds, sd = fit.params
    grid = np.linspace(-8, 8, 801)
    below = special.expit(np.array([-np.inf, *thresholds, np.inf])[:, None] - sd * grid)
    rows = np.diff(below, axis=0)[data("koch").y - 1].reshape(72, 4, -1)
    likelihoods = rows.prod(axis=1) @ stats.norm.pdf(grid) * 0.02
    assert fit.llf == pytest.approx(np.log(likelihoods).sum(), abs=1e-6)


def test_simulated_labels_follow_the_average_probabilities():
    labels = ["none", "mild", "severe"]
    koch = data("koch")
    koch["y"] = pd.Categorical.from_codes(koch.y - 1, labels, ordered=True)
    fit = bl.GLMM(RATINGS, koch, family="ordinal").fit()
    shares = fit.simulate(200, random_seed=0).melt().value.value_counts(normalize=True)
    expected = fit.predict(effects="average").mean()
    assert shares[labels].tolist() == pytest.approx(expected[labels].tolist(), abs=0.01)


def test_proportional_odds_is_tested(ordinal, panel):
    nominal = bl.GLMM(RATINGS, data("koch"), family="ordinal", nominal="~ trt + visit").fit()
    test = ordinal.check().tests["proportional odds"]
    assert test.df == 2
    assert test.statistic == pytest.approx(2 * (nominal.llf - ordinal.llf), rel=0.1)
    latent = np.random.default_rng(0).logistic(panel.x + panel.b, 0.5 + 1.5 * panel.arm)
    panel["y"] = np.digitize(latent, [-1.5, 0, 1.5])
    report = bl.GLMM("y ~ x + arm + (1 | g)", panel, family="ordinal").fit().check()
    assert report.tests["proportional odds of arm"].pvalue < 0.001
    assert "nominal=" in " ".join(report.notes)


def test_an_empty_category_is_a_boundary(ordinal):
    koch = data("koch")
    koch["y"] = pd.Categorical(koch.y, [1, 2, 2.5, 3], ordered=True)
    with pytest.warns(BoundaryWarning, match="No row of 'y' is in"):
        fit = bl.GLMM(RATINGS, koch, family="ordinal").fit()
    assert fit.llf == pytest.approx(ordinal.llf)


@pytest.mark.parametrize("quadrature", [1, 11])
def test_a_hurdle_is_two_mixed_models(quadrature):
    frame = data("zero_effects").eval("zero = y == 0")
    frame.loc[frame.g == 3, ["y", "zero"]] = 0, True  # a subject with no positive count
    fit = bl.GLMM(COUNTS, frame, **HURDLE).fit(quadrature=quadrature)
    zeros, positives = (
        model.fit(quadrature=quadrature)
        for model in (
            bl.GLMM("zero ~ x + (1 | g)", frame, family="binomial"),
            bl.GLMM(COUNTS, frame[frame.y > 0], family="truncated_negative_binomial"),
        )
    )
    assert fit.llf == pytest.approx(zeros.llf + positives.llf, abs=1e-7)
    of_zeros = ["zero~Intercept", "zero~x", "sd~zero~g|Intercept"]
    for names, piece in ((of_zeros, zeros), (positives.params.index, positives)):
        assert np.allclose(fit.params[names], piece.params, rtol=1e-5)
        assert np.allclose(fit.bse[names], piece.bse, rtol=1e-4)
    expected = (1 - zeros.predict()) * positives.predict(frame)
    assert np.allclose(fit.predict(), expected, rtol=1e-5)
    assert fit.random_effects().loc[3, "Intercept"] == 0


def test_a_hurdle_with_no_dispersion_is_the_poisson_hurdle(panel):
    panel["y"] = (1 + np.random.default_rng(0).binomial(8, special.expit(panel.b))) * (panel.x < 1)
    hurdle = "~ (1 | g)"
    with pytest.warns(BoundaryWarning, match="no over-dispersion"):
        fit = bl.GLMM("y ~ (1 | g)", panel, family="negative_binomial", hurdle=hurdle).fit()
    poisson = bl.GLMM("y ~ (1 | g)", panel, family="poisson", hurdle=hurdle)
    assert fit.llf == pytest.approx(poisson.loglike(fit.params.drop("dispersion~Intercept")))


def test_too_few_zeros_point_to_a_hurdle(panel):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(0.3 * panel.x + 0.5 * panel.b))
    for y, deficit in ((counts, False), (np.maximum(counts, rng.random(360) < 0.6), True)):
        report = bl.GLMM(COUNTS, panel.assign(y=y), family="poisson").fit().check()
        assert ("hurdle=" in " ".join(report.notes)) == deficit


def test_a_true_model_with_effects_in_other_parts_passes_its_checks(panel):
    rng = np.random.default_rng(1)
    other = rng.normal(size=60)[panel.g]
    spread = panel.assign(y=rng.normal(panel.x + panel.b, np.exp(other / 2)))
    zeros = panel.assign(y=np.exp(panel.y) * (rng.logistic(1 + 1.5 * other) > 0))
    for model in (
        bl.GLMM(COUNTS, spread, dispersion="~ (1 | g)"),
        bl.GLMM(COUNTS, zeros, family="lognormal", hurdle="~ (1 | g)"),
    ):
        tests = model.fit().check().tests
        assert len(tests) == 5
        assert min(test.pvalue for test in tests.values()) > 0.01
    outliers = zeros.assign(y=zeros.y * np.where(zeros.index % 20, 1, 1e4))
    wrong = bl.GLMM(COUNTS, outliers, family="lognormal", hurdle="~ (1 | g)")
    assert wrong.fit().check().tests["normality"].pvalue < 0.001


def test_no_censored_row_leaves_the_linear_model(panel):
    censored = bl.GLMM(COUNTS, panel.assign(side="none"), censored="side").fit()
    assert censored.llf == pytest.approx(bl.GLMM(COUNTS, panel).fit().llf, abs=1e-7)


def test_light_tails_put_students_t_on_its_boundary(panel):
    panel["y"] = panel.x + panel.b + np.random.default_rng(0).uniform(-1, 1, 360)
    with pytest.warns(BoundaryWarning, match="no heavy tails"):
        fit = bl.GLMM(COUNTS, panel, family="student_t").fit()
    assert fit.shape == np.inf
    assert fit.llf == pytest.approx(bl.GLMM(COUNTS, panel).fit().llf, abs=1e-7)


def test_students_t_finds_each_subjects_highest_mode(panel):
    panel["y"] = panel.x + 8 * panel.b + np.random.default_rng(2).standard_t(2, 360)
    fit = bl.GLMM(COUNTS, panel, family="student_t").fit()
    residuals = (panel.y - fit.predict(effects="zero")).to_numpy().reshape(60, 6, 1)
    grid = np.linspace(-30, 30, 3001)
    logs = stats.t.logpdf(residuals, fit.shape, grid, np.sqrt(fit.dispersion)).sum(axis=1)
    logs += stats.norm.logpdf(grid, 0, fit.params["sd~g|Intercept"])
    assert np.allclose(fit.random_effects()["Intercept"], grid[logs.argmax(axis=1)], atol=0.02)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ("y = (y > 0) * (1 - arm) + (y > 1) * (1 - arm) + 2 * arm", {"family": "ordinal"}),
        ("side = -arm", {"censored": "side"}),
        (
            "y = (1 + (y > 1)) * (arm + (1 - arm) * (x > 0))",
            {"family": "poisson", "hurdle": "~ arm"},
        ),
        ("y = (1 + 2 * (y > 1) * (1 - arm)) * (x > -1)", {"family": "poisson", "hurdle": "~ 1"}),
    ],
    ids=["an end category", "all censored", "no zeros", "positives all one"],
)
def test_separation_of_an_arm_is_no_converged_fit(panel, change, options):
    model = bl.GLMM("y ~ arm + (1 | g)", panel.eval(change, engine="python"), **options)
    with pytest.warns(ConvergenceWarning, match="no finite estimate exists for .*arm"):
        assert not model.fit().converged


def test_what_does_not_apply_is_refused_by_name(ordinal, panel):
    with pytest.raises(OptionError, match="thresholds in its place"):
        ordinal.model.fit(method="reml")
    with pytest.raises(OptionError, match="the ordinal model"):
        ordinal.model.fit(method="pql")
    with pytest.raises(OptionError, match="no censoring"):
        bl.GLMM(COUNTS, panel.assign(side=0), censored="side").fit(
            method="reml", df="satterthwaite"
        )
    with pytest.raises(OptionError, match="multinomial"):
        bl.GLMM(RATINGS, data("koch"), family="multinomial")
    with pytest.raises(DataError, match="one level for each row"):
        bl.GLMM("y ~ (1 | row)", data("koch").assign(row=range(288)), family="ordinal")
    with pytest.raises(DataError, match="one level for each row"):
        bl.GLMM("exp(y) ~ (1 | row)", panel.assign(row=range(360)), family="lognormal")


@pytest.mark.parametrize("name", ["ordinal", "hurdle"])
def test_the_likelihoods_of_subjects_at_a_draw_add_up(name, ordinal):
    fit = ordinal if name == "ordinal" else bl.GLMM(COUNTS, data("zero_effects"), **HURDLE).fit()
    posterior = fit.laplace(100, random_seed=0)
    assert ((posterior.summary()["mean"] - fit.params).abs() < fit.bse).all()
    (by_subject,) = posterior.idata["log_likelihood"].data_vars.values()
    exact = fit.model.loglike(posterior.draws.iloc[0], quadrature=15)
    assert float(by_subject[0, 0].sum()) == pytest.approx(exact, abs=0.05)


def test_the_prior_of_a_variance_has_the_scale_of_its_part():
    model = bl.GLMM("Reaction ~ (1 | Subject)", data("sleepstudy"), dispersion="~ (1 | Subject)")
    draws = model.sample_prior(400, random_seed=0).idata["prior"]["group_sd"][0]
    scales = [2.5 * data("sleepstudy").Reaction.std(ddof=0), 3.0]
    assert np.sqrt((draws**2).mean(axis=0)).values.tolist() == pytest.approx(scales, rel=0.15)
