"""Aliased columns are left out as in R, and nothing that would need them is predicted."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import DataWarning, InferenceWarning, OptionError

VISITS = {"subject": "id", "time": "t"}
pytestmark = pytest.mark.filterwarnings("ignore:Left out as aliased", "ignore:.*overfitting pushes")


@pytest.fixture
def data(data):
    """With no row in the cell of arm q and site b, and a column that is twice another."""
    number = data.id.str[-4:].astype(int)
    return data.assign(twice=2 * data.x, site=np.where(number % 4 == 0, "b", "a"))


def test_the_fit_is_that_without_the_aliased_columns(example, data, tmp_path):
    causes = r"'twice' is a combination of 'x'; 'arm\[T.q\]:site\[T.b\]' is zero in every row"
    with pytest.warns(DataWarning, match=causes):
        fit = example.fit(data, "x + twice + arm * site")
    plain = example.fit(data, "x + arm + site")
    pd.testing.assert_series_equal(fit.params, plain.params, rtol=1e-6)
    pd.testing.assert_series_equal(fit.bse, plain.bse, rtol=1e-5)
    for criterion in ("aic", "bic", "qic"):
        assert getattr(fit, criterion, 0) == pytest.approx(getattr(plain, criterion, 0))
    fit.save(tmp_path / "fit.bl")
    loaded = bl.load(tmp_path / "fit.bl")
    assert "aliased" in str(loaded.summary())

    new = data.head(12).copy()
    new.loc[new.id == "patient0001", "site"] = "b"
    new.loc[10, "twice"] += 0.01
    unknown = (new.id == "patient0001") | (new.index == 10)
    for interval in ("confidence", "prediction"):
        with pytest.warns(InferenceWarning, match="No prediction for . row"):
            predictions = loaded.predict(new, interval=interval)
        assert predictions[unknown].isna().all(axis=None)
        expected = plain.predict(new, interval=interval)
        assert_allclose(predictions["mean"][~unknown], expected["mean"][~unknown], rtol=1e-5)
    with pytest.warns(InferenceWarning, match="No prediction"):
        assert (
            loaded.predict(new[new.id == "patient0001"], interval="confidence")
            .isna()
            .all(axis=None)
        )


def test_estimability_does_not_depend_on_units_or_on_the_coding(data):
    data = data.assign(born=1950 + 3 * data.z.round(), age=40 + data.t / 3)
    data["year"] = data.born + data.age
    new = pd.DataFrame({"born": [1800, 1950], "age": [99.9, 40], "year": [1899.9, 1990.01]})
    new = new.assign(arm="p", site="b")
    new.loc[2] = [1950, 40, 1990, "q", "b"]
    results = []
    for terms in (
        "born + age + year + arm * site",
        "I(year * 1e9) + age + born + arm:C(site, Sum)",
    ):
        with pytest.warns(InferenceWarning):
            results.append(bl.GLM(f"y ~ {terms}", data).fit().predict(new))
    assert results[0].isna().tolist() == [False, True, True]
    assert_allclose(*results, rtol=1e-6)


def test_only_the_parts_that_a_prediction_needs_can_make_it_missing(data):
    with pytest.warns(DataWarning, match="In dispersion: .*'twice'"):
        fit = bl.GLM("y ~ z", data, dispersion="~ x + twice").fit()
    new = data.head(2).assign(twice=[2 * data.x[0], 9.0])
    assert fit.predict(new, interval="confidence").notna().all(axis=None)
    for options in ({"kind": "dispersion"}, {"interval": "prediction"}):
        with pytest.warns(InferenceWarning):
            assert pd.DataFrame(fit.predict(new, **options)).isna().all(axis=1).tolist() == [0, 1]


@pytest.mark.parametrize(
    "build",
    [
        lambda d, terms: bl.GLM(
            "count ~ z",
            d.assign(count=d["count"] * (d.t > 0)),
            family="poisson",
            zero_inflation=terms,
        ),
        lambda d, terms: bl.JointModel("y ~ z", d, variance=terms, **VISITS),
        lambda d, terms: bl.JointModel(
            "y ~ z",
            d,
            correlation=terms.replace("twice", "I(2 * lag)").replace("x", "lag"),
            **VISITS,
        ),
        lambda d, terms: bl.GLMM(f"I(y + x * (arm == 'p')) ~ x + ({terms} | id)", d),
        lambda d, terms: bl.SingleIndexModel(f"bent ~ index(z, w, {terms.replace(' +', ',')})", d),
    ],
    ids=["zero", "variance", "correlation", "group term", "index"],
)
def test_every_part_leaves_aliased_columns_out(data, build):
    with pytest.warns(DataWarning, match="In .*: Left out as aliased"):
        fit = build(data, "x + twice").fit()
    plain = build(data, "x").fit()
    pd.testing.assert_series_equal(fit.params, plain.params, rtol=1e-5)
    assert_allclose(fit.predict(data), plain.predict(data), rtol=1e-5)


def test_a_posterior_and_a_forecast_do_not_predict_an_empty_cell(data):
    fit = bl.JointModel("y ~ arm * site", data, **VISITS).fit()
    new = data.iloc[[3, 7]].assign(t=4, site="b")
    with pytest.warns(InferenceWarning, match="No prediction"):
        assert fit.laplace(50, random_seed=1).predict(new)["mean"].isna().tolist() == [False, True]
    with pytest.warns(InferenceWarning, match="No prediction"):
        forecast = fit.forecast(new)
    assert forecast.iloc[1, :3].isna().all()
    assert_allclose(forecast.iloc[:1], fit.forecast(new.head(1)))


def test_tests_count_only_the_columns_that_stay(data):
    data["visit"] = np.where((data.arm == "q") & (data.t == 3), 2, data.t)
    small, large = (bl.GLM(f"y ~ arm {sign} C(visit)", data).fit() for sign in "+*")
    cells = data.groupby(["arm", "visit"]).y.transform("mean")
    assert_allclose(large.predict(), cells)
    test = bl.anova(small, large, test="lr")
    assert test.df == large.test("arm:C(visit)").df == 2
    ratio = ((data.y - small.predict()) ** 2).sum() / ((data.y - cells) ** 2).sum()
    assert test.statistic == pytest.approx(len(data) * np.log(ratio))


def test_a_term_that_was_left_out_cannot_be_tested(data):
    with pytest.raises(OptionError, match=r"'twice'.*aliased"):
        bl.GLM("y ~ x + twice", data).fit().test("twice")


@pytest.mark.parametrize("search", ["forward", "backward", "stepwise", "subsets", "scad"])
def test_selection_keeps_one_of_two_aliased_terms(data, search):
    options = VISITS if search == "scad" else {}
    kind = bl.GEE if options else bl.GLM
    model, plain = (kind(f"y ~ {x} + z + w", data, **options) for x in ("x + twice", "x"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        chosen, expected = (getattr(bl.select, search)(x) for x in (model, plain))
    assert len({"x", "twice"} & set(chosen.terms)) == 1
    assert_allclose(chosen.fit.predict(), expected.fit.predict())


@pytest.mark.parametrize("search", ["forward", "backward", "subsets"])
def test_selection_never_keeps_both_of_two_aliased_terms(data, search):
    with pytest.warns(DataWarning, match="aliased"):
        model = bl.GLM("y ~ x + twice + arm", data)
    assert len({"x", "twice"}.intersection(getattr(bl.select, search)(model).terms)) == 1
