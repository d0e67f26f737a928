import pickle

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.errors import (
    BoundaryWarning,
    DataError,
    DataWarning,
    EstimationError,
    FormulaError,
    InferenceWarning,
    OptionError,
)
from bayeslong.models.single_index.fitting import IndexLikelihood
from tests.support import data

BUMP = "y ~ index(x1, x2, x3) + (1 | group)"
OZONE = "I(Ozone ** (1 / 3)) ~ index(scale(Solar), scale(Wind), scale(Temp))"
INDEX = "index(x1, x2, x3)"
TRUE = np.array([1, 1, -1]) / np.sqrt(3)


@pytest.fixture(scope="module")
def bump():
    return bl.SingleIndexModel(BUMP, data("sine_bump"), family="poisson").fit()


@pytest.fixture(scope="module")
def ozone():
    return bl.SingleIndexModel(OZONE, data("airquality")).fit()


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(1), 500
    d = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x1", "x2", "x3", "w", "noise"])
    d = d.assign(g=rng.integers(25, size=n), k=rng.choice(list("abc"), n), m=rng.integers(1, 9, n))
    eta = np.sin(1.5 * d[["x1", "x2", "x3"]] @ TRUE) + 0.3 * d.w + 0.5 * rng.normal(size=25)[d.g]
    return d.assign(
        y=eta + 0.4 * d.noise,
        counts=rng.poisson(np.exp(1 + eta) * rng.gamma(2, 0.5, n)),
        successes=rng.binomial(d.m, 1 / (1 + np.exp(-eta))),
    )


@pytest.fixture(scope="module")
def fit(frame):
    return bl.SingleIndexModel(f"y ~ {INDEX} + w + (1 | g)", frame).fit()


def errors(fit):
    return fit.bse[[f"index~{name}" for name in fit.direction.index]].to_numpy()


# The next two: mgcv 1.8-41, with its restricted likelihood maximised over the direction.
def test_the_sine_bump_agrees_with_mgcv(bump):
    assert bump.converged
    np.testing.assert_allclose(bump.direction, [0.566383, 0.595612, 0.569611], atol=0.002)
    np.testing.assert_allclose(errors(bump), [0.012841, 0.012340, 0.012459], atol=1e-4)
    robust = bump.model.fit(cov_type="robust")
    np.testing.assert_allclose(errors(robust), [0.012945, 0.012675, 0.012293], atol=1e-4)
    assert bump.llf == pytest.approx(-5330.533799, abs=0.005)
    assert bump.deviance == pytest.approx(2509.844244, abs=0.1)
    assert bump.conditional_edf == pytest.approx(17.504532, abs=0.03)
    assert bump.params["sd~group|Intercept"] == pytest.approx(0.601770, abs=0.001)
    np.testing.assert_allclose(
        bump.predict()[[0, 49, 99]], [3.440858, 2.386961, 2.464872], atol=0.02
    )


def test_ozone_agrees_with_mgcv(ozone):
    np.testing.assert_allclose(ozone.direction, [0.360780, -0.477989, 0.800852], atol=0.005)
    np.testing.assert_allclose(errors(ozone), [0.081328, 0.089626, 0.064371], atol=0.001)
    robust = ozone.model.fit(cov_type="robust")
    np.testing.assert_allclose(errors(robust), [0.075220, 0.102827, 0.069852], atol=0.001)
    assert ozone.llf == pytest.approx(-79.662996, abs=0.005)
    assert ozone.deviance == pytest.approx(23.234048, abs=0.1)
    assert ozone.conditional_edf == pytest.approx(4.369405, abs=0.05)
    assert ozone.sigma == pytest.approx(0.466790, abs=0.002)
    fitted = ozone.predict().iloc[[0, 49, 99]]
    np.testing.assert_allclose(fitted, [2.753889, 3.524634, 2.607621], atol=0.01)


def test_the_deviance_table_holds_the_additive_model_of_mgcv(bump):
    table = bump.deviance_table()
    assert table.loc["additive", "deviance"] == pytest.approx(3978.681783, abs=0.5)
    assert table.loc["additive", "edf"] == pytest.approx(21.025756, abs=0.2)
    assert table["conditional_aic"].idxmin() == "single index"


def test_the_pooled_starts_find_the_bump_in_99_of_100_sets():
    angles = []
    for seed in range(100):
        d = bl.simulate.sine_bump(random_seed=seed)
        model = bl.SingleIndexModel(BUMP, d, family="poisson")
        alpha = model.index_term.alpha(model._starts()[0])[0]
        angles.append(np.degrees(np.arccos(abs(alpha.sum()) / np.sqrt(3))))
    assert np.sum(np.array(angles) < 3) >= 99


@pytest.mark.parametrize("restricted", [True, False])
def test_the_gradient_is_exact(frame, restricted):
    model = bl.SingleIndexModel(f"counts ~ {INDEX} + (w | g)", frame, family="negative_binomial")
    projection = model.index_term.projection(model.rows.z, TRUE)
    fitter = model._index_fitter(projection, None, None)
    plain = fitter.marginal(model.likelihood, restricted)
    point = np.r_[fitter.starting_point(plain), 0.1, -0.2]
    turning = IndexLikelihood(plain, model.columns, projection)
    steps = 1e-5 * np.eye(len(point))[-4:]
    slopes = [(turning(point + h).value - turning(point - h).value) / 2e-5 for h in steps]
    np.testing.assert_allclose(turning(point).gradient[-4:], slopes, rtol=1e-5, atol=1e-4)


def test_with_one_covariate_it_is_the_additive_model(frame):
    ours = bl.SingleIndexModel("y ~ index(x1) + w + (1 | g)", frame).fit()
    other = bl.GLMM("y ~ s(x1, basis='truncated') + w + (1 | g)", frame).fit(method="reml")
    assert ours.direction.tolist() == [1]
    assert ours.llf == pytest.approx(other.llf, abs=1e-6)
    pd.testing.assert_frame_equal(
        ours.predict(frame[:5], interval="confidence"),
        other.predict(frame[:5], interval="confidence"),
        atol=1e-4,
    )
    pd.testing.assert_frame_equal(
        ours.spline(), other.spline("s(x1)"), atol=1e-4, check_names=False
    )


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("counts", {"family": "negative_binomial"}),
        ("successes", {"family": "binomial", "trials": "m"}),
    ],
)
def test_other_families_recover_the_truth(frame, response, options):
    actual = bl.SingleIndexModel(f"{response} ~ {INDEX} + w + (1 | g)", frame, **options).fit()
    assert (np.abs(actual.direction - TRUE) < 3 * errors(actual)).all()
    assert abs(actual.params["w"] - 0.3) < 3 * actual.bse["w"]


def test_counts_with_no_excess_variance_give_the_poisson_fit():
    d = bl.simulate.sine_bump(6, 60, random_seed=1)
    d["y"] = np.random.default_rng(1).binomial(np.ceil(2 * d.true_mean).astype(int), 0.5)
    with pytest.warns(BoundaryWarning, match="over-dispersion"):
        dispersed = bl.SingleIndexModel(BUMP, d, family="negative_binomial").fit()
    plain = bl.SingleIndexModel(BUMP, d, family="poisson").fit()
    np.testing.assert_allclose(dispersed.direction, plain.direction, atol=1e-4)
    np.testing.assert_allclose(dispersed.predict(), plain.predict(), rtol=1e-3)
    assert dispersed.check()["one index"].pvalue == pytest.approx(
        plain.check()["one index"].pvalue, abs=0.01
    )


def test_order_units_and_missing_rows_do_not_matter(frame, fit):
    moved = frame.assign(x1=2019 - frame.x1 / 100, x2=frame.x2 * 1e6).sample(frac=1, random_state=1)
    moved = pd.concat([moved, moved[:1].assign(x3=np.nan)])
    other = bl.SingleIndexModel(f"y ~ {INDEX} + w + (1 | g)", moved).fit()
    assert other.nobs == len(frame)
    assert other.llf == pytest.approx(fit.llf, abs=1e-3)
    np.testing.assert_allclose(other.predict().sort_index(), fit.predict(), atol=1e-3)
    expected = -fit.direction * [-100, 1e-6, 1]
    np.testing.assert_allclose(other.direction, expected / np.linalg.norm(expected), rtol=1e-3)


def test_the_covariance_lies_on_the_sphere(fit):
    names = [f"index~x{k}" for k in (1, 2, 3)]
    assert np.linalg.norm(fit.direction) == pytest.approx(1)
    np.testing.assert_allclose(
        fit.cov_params().loc[names, names] @ fit.params[names], 0, atol=1e-12
    )
    assert fit.test(dict(zip(names[:2], TRUE, strict=False))).pvalue > 0.05
    with pytest.raises(EstimationError, match="at most 2"):
        fit.test("index")


def test_the_bootstrap_agrees_with_the_standard_errors(fit):
    limits = fit.conf_int(0.32, "bootstrap", names="index", replicates=49, random_seed=1)
    np.testing.assert_allclose((limits.upper - limits.lower) / 2, errors(fit), rtol=0.4)


def test_the_curve_and_its_band(frame, fit):
    index = fit.index_values()
    np.testing.assert_allclose(index, frame[["x1", "x2", "x3"]] @ fit.direction)
    curve = fit.spline(x=index)["estimate"].to_numpy()
    rest = fit.params["Intercept"] + fit.params["w"] * frame.w
    np.testing.assert_allclose(curve + rest, fit.predict(effects="zero"), atol=1e-9)
    band = fit.spline(x=np.linspace(-2, 2, 9))
    truth = np.sin(1.5 * band.index) - np.sin(1.5 * index).mean()
    assert (np.abs(band["estimate"] - truth) < 3.5 * band["se"]).all()
    with pytest.warns(DataWarning, match="outside the fitted range"):
        fit.predict(frame[:1].assign(x1=50.0))


def test_plots(fit):
    assert len(fit.plot().axes) == 4
    ax = fit.plot_index("g", levels=[3, 7]).axes[1]
    own = fit.model.table.frame["g"] == 7
    drawn = np.interp(fit.index_values()[own], *ax.lines[0].get_data())
    assert drawn.mean() == pytest.approx(fit.predict()[own].mean(), abs=0.01)
    with pytest.raises(OptionError, match="no level 99"):
        fit.plot_index("g", levels=[99])


def test_saving_and_pickling(frame, fit, tmp_path):
    fit.save(tmp_path / "fit", data=False)
    for other in (bl.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(other.summary()) == str(fit.summary())
        options = {"interval": "confidence", "effects": "zero"}
        pd.testing.assert_frame_equal(
            other.predict(frame, **options), fit.predict(frame, **options)
        )


def test_checks_name_the_fault(frame, bump):
    assert "Nothing here" in bump.check().notes[0]
    d = frame.assign(y=frame.y + 0.5 * (frame.x1 - frame.x2) ** 2)
    assert (
        bl.SingleIndexModel(f"y ~ {INDEX} + w + (1 | g)", d).fit().check()["one index"].pvalue
        < 1e-6
    )
    poisson = bl.SingleIndexModel(f"counts ~ {INDEX} + w + (1 | g)", frame, family="poisson").fit()
    checks = poisson.check(replicates=19, random_seed=1)
    assert checks["over-dispersion"].pvalue < 1e-6
    assert (checks["distribution"].pvalue, checks["distribution"].failed) == (0.05, 0)


def test_likelihood_ratios(frame, fit):
    full = fit.model.fit(method="ml")
    assert fit.model.loglike(full.params) == pytest.approx(full.llf)
    linear = bl.GLMM("y ~ x1 + x2 + x3 + w + (1 | g)", frame).fit()
    with pytest.warns(InferenceWarning, match="rough guide"):
        assert bl.anova(linear, full).pvalue < 1e-6
    with pytest.raises(OptionError, match="not nested"):
        bl.anova(bl.GLMM("y ~ m + (1 | g)", frame).fit(), full)
    with pytest.raises(OptionError, match="method='ml'"):
        bl.compare({"linear": linear, "index": fit})


def test_a_doubtful_direction_warns(frame):
    with pytest.warns(InferenceWarning, match="may be flat"):
        bl.SingleIndexModel(f"noise ~ {INDEX}", frame).fit()
    with pytest.warns(InferenceWarning, match="'index~m', is near zero"):
        actual = bl.SingleIndexModel("y ~ index(m, x1, x2, x3, k) + w + (1 | g)", frame).fit()
    assert actual.direction["m"] > 0
    with pytest.warns(InferenceWarning):
        assert actual.test("index~k").df == 2


@pytest.mark.parametrize(
    ("right", "error", "message"),
    [
        ("index(k, x1 > 0)", DataError, "no continuous covariate"),
        ("index(x1, x2) + (1 | one)", DataError, "only one level"),
        ("index(x1, x2) + (1 | )", FormulaError, "malformed group term"),
        ("index(x1, x2) + x1", DataError, "'x1' is both"),
        ("index(x1, 2 * x1)", DataWarning, "In index.*aliased"),
        ("index(x1, one)", DataWarning, "constant"),
        ("index(x1 + x2)", FormulaError, "commas"),
        ("index(x1, x1)", FormulaError, "twice"),
        ("index(x1, x2, knot=3)", FormulaError, "Did you mean 'knots'"),
        ("index(x1, x2, degree=1)", FormulaError, "2 or more"),
        ("index(x1, x2) + index(x3, w)", FormulaError, "has 2"),
        ("x1", FormulaError, "needs one index"),
    ],
)
def test_bad_formulas_name_the_cause(frame, right, error, message):
    with pytest.raises(error, match=message):
        bl.SingleIndexModel(f"y ~ {right}", frame.assign(one=1))
