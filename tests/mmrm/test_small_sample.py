"""Degrees of freedom and adjusted errors, against dense formulas and exact tests."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz

import bayeslong as bl
from bayeslong.errors import EstimationError, InferenceWarning, OptionError
from tests.mmrm.trials import WEEKS, dense, mmrm, trial

LAGS = np.abs(np.arange(4)[:, None] - np.arange(4))
CORRELATIONS = {
    "ar1": lambda rho: rho[0] ** LAGS,
    "exchangeable": lambda rho: np.where(LAGS, rho[0], 1.0),
    "toeplitz": lambda rho: toeplitz(np.r_[1, rho]),
    "antedependence": lambda rho: np.array(
        [[np.prod(rho[min(j, k) : max(j, k)]) for k in range(4)] for j in range(4)]
    ),
    "exponential": lambda rho: rho[0] ** np.abs(WEEKS[:, None] - WEEKS),
}


def assert_dense(model, data, covariance, natural, methods):
    """`natural` maps the fit's covariance parameters to the argument of `covariance`."""
    x = np.column_stack([np.ones(len(data)), data["x"], data["arm"] == "b", data["week"]])
    expected = dense(x, data["y"].to_numpy(), covariance, natural(model.fit().params[4:].values))
    assert np.abs(expected["score"]).max() < 1e-4
    for df in methods:
        fit = model.fit(df=df)
        assert fit.llf == pytest.approx(expected["llf"], abs=1e-8)
        assert fit.df[:4].to_numpy() == pytest.approx(expected["df"], rel=1e-4)
        assert fit.bse[:4].to_numpy() == pytest.approx(expected[df], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "heterogeneous"),
    [(name, True) for name in CORRELATIONS] + [("ar1", False), ("exponential", False)],
)
def test_kenward_roger_takes_its_second_derivatives_in_variances_and_correlations(
    name, heterogeneous
):
    data, sds = trial(), 4 if heterogeneous else 1
    visit, same = np.searchsorted(WEEKS, data["week"]), np.equal.outer(*[data["id"].values] * 2)

    def covariance(theta):
        sd = np.sqrt(theta[:sds]) * np.ones(4)
        matrix = (np.outer(sd, sd) * CORRELATIONS[name](theta[sds:]))[np.ix_(visit, visit)]
        return same * matrix / np.sqrt(np.outer(data["w"], data["w"]))

    def natural(params):
        rho = np.exp(-1 / params[sds:]) if name == "exponential" else params[sds:]
        return np.r_[params[:sds] ** 2, rho]

    options = {"covariance": name, "heterogeneous": heterogeneous, "weights": "w"}
    methods = "satterthwaite", "kenward_roger_linear", "kenward_roger"
    assert_dense(mmrm(data, "y ~ x + arm + week", **options), data, covariance, natural, methods)


def test_groups_weights_and_random_effects_combine_as_in_the_dense_formulas():
    data = trial(44, seed=2, effects=2.0)
    visit, same = np.searchsorted(WEEKS, data["week"]), np.equal.outer(*[data["id"].values] * 2)
    z = data["week"].to_numpy()

    def covariance(theta):
        total = 0.0
        for arm, (variance, rho, slope) in zip("ab", theta.reshape(2, 3), strict=True):
            serial = variance * (rho**LAGS)[np.ix_(visit, visit)]
            own = serial / np.sqrt(np.outer(data["w"], data["w"])) + slope * np.outer(z, z)
            total = total + own * same * (data["arm"] == arm).to_numpy()
        return total

    formula = "y ~ x + arm + week + (0 + week | id)"
    model = mmrm(data, formula, covariance="ar1", weights="w", group="arm")
    assert_dense(model, data, covariance, lambda x: x ** np.tile([2, 1, 2], 2), ["kenward_roger"])


@pytest.mark.parametrize("covariance", ["unstructured", "toeplitz", "exchangeable"])
def test_the_two_adjustments_coincide_where_the_matrix_is_linear(covariance):
    model = mmrm(trial(), covariance=covariance)
    full, linear = (model.fit(df=x).bse for x in ("kenward_roger", "kenward_roger_linear"))
    assert full.to_numpy() == pytest.approx(linear.to_numpy())
    assert (full[:5] > model.fit().bse[:5]).all()


def test_an_adjustment_that_rests_on_poorly_determined_parameters_is_doubted():
    model = mmrm(trial(20, seed=3), "y ~ week + (1 + week | id)", covariance="exponential")
    with pytest.warns(InferenceWarning, match="Use df='kenward_roger_linear'"):
        model.fit(df="kenward_roger")
    assert not model.fit(df="kenward_roger_linear").notes


@pytest.mark.parametrize("subjects", [5, 7, 12])
def test_complete_data_give_hotellings_exact_test(subjects):
    data = trial(subjects, missed=0)
    changes = np.diff(data["y"].to_numpy().reshape(-1, 4))
    mean = changes.mean(axis=0)
    f = (
        subjects
        * mean
        @ np.linalg.solve(np.cov(changes.T), mean)
        * (subjects - 3)
        / (3 * subjects - 3)
    )
    test = mmrm(data, "y ~ visit").fit(df="kenward_roger").test("visit")
    assert (test.statistic, test.df_denominator) == pytest.approx((f, subjects - 3), rel=1e-3)


def test_a_variance_for_each_arm_gives_welchs_test():
    data = trial(17, missed=0)
    data.loc[data["arm"] == "b", "y"] *= 3
    first = data[data["week"] == 0]
    welch = stats.ttest_ind(*(first["y"][first["arm"] == x] for x in "ba"), equal_var=False)
    fit = mmrm(data, "y ~ arm * visit", group="arm").fit()
    assert fit.df["arm[T.b]"] == pytest.approx(welch.df)
    assert fit.pvalues["arm[T.b]"] == pytest.approx(welch.pvalue, rel=1e-4)


def test_a_joint_model_has_the_df_of_the_same_mmrm():
    """With two visits, a variance for each and one angle are an unstructured covariance."""
    data = trial(14).query("week > 2")
    options = {"subject": "id", "time": "week", "variance": "~ visit", "correlation": "~ 1"}
    model = bl.JointModel("y ~ x + arm * week", data, **options)
    fit, same = model.fit(df="satterthwaite"), mmrm(data).fit(method="ml")
    assert fit.df[:5].to_numpy() == pytest.approx(same.df[:5].to_numpy(), rel=1e-5)
    assert np.isinf(fit.df[5:]).all()
    limits = (x.predict(data[:3], interval="confidence").to_numpy() for x in (fit, same))
    np.testing.assert_allclose(*limits, rtol=1e-5)
    assert "fit(df='satterthwaite')" in " ".join(model.fit().notes)
    assert not fit.notes
    with pytest.raises(OptionError, match="needs REML"):
        model.fit(df="kenward_roger")


def test_options_that_do_not_go_together_are_refused():
    model = mmrm(trial())
    for options in ({"method": "ml"}, {"cov_type": "cr2"}, {"cov_type": "robust"}):
        with pytest.raises(OptionError, match="model-based errors of a REML fit"):
            model.fit(df="kenward_roger", **options)
    with pytest.raises(EstimationError, match="0 degrees of freedom between subjects"):
        mmrm(trial(6), "y ~ C(id)", covariance="independence").fit(df="between_within")
