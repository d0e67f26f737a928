"""A marginal model states only two moments, so its response need not be a whole number."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import DataError, EstimationError
from tests.input.examples import panel

KEYS = {"subject": "id", "time": "t"}


@pytest.fixture
def data():
    return panel().eval("amount = count / years").eval("share = count / 9")


@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [("amount", "poisson", sm.families.Poisson), ("share", "binomial", sm.families.Binomial)],
)
def test_amounts_and_proportions_agree_with_statsmodels(data, response, family, theirs):
    data["share"] = data.share.clip(upper=1)
    formula = f"{response} ~ x + arm"
    expected = smf.gee(formula, "id", data, family=theirs()).fit()
    fit = bl.GEE(formula, data, **KEYS, family=family, correlation="independence").fit()
    assert_allclose(fit.params, expected.params[fit.params.index], rtol=1e-6)
    assert_allclose(fit.bse, expected.bse[fit.params.index], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 0.5, 1234.5678])
@pytest.mark.parametrize("model", [bl.GEE, bl.EmpiricalLikelihood])
def test_the_unit_of_an_amount_moves_only_the_intercept(data, model, unit):
    whole = model("count ~ x", data, **KEYS, family="poisson").fit()
    fit = model(
        "count ~ x", data.assign(count=data["count"] * unit), **KEYS, family="poisson"
    ).fit()
    assert_allclose(fit.params, whole.params + np.array([np.log(unit), 0]), rtol=1e-6)
    assert_allclose(fit.bse, whole.bse, rtol=1e-6)
    assert fit.scale == pytest.approx(unit * whole.scale)
    assert_allclose(fit.residuals("pearson"), np.sqrt(unit) * whole.residuals("pearson"), 1e-5)
    pvalues = [{name: x.pvalue for name, x in y.check().tests.items()} for y in (fit, whole)]
    assert pvalues[0] == pytest.approx(pvalues[1], rel=1e-4)


def test_fractions_have_no_distribution_to_draw_from(data, tmp_path):
    bl.GEE("amount ~ x", data, **KEYS, family="poisson").fit().save(tmp_path / "fit.bl")
    fit = bl.load(tmp_path / "fit.bl")
    assert fit.predict(data, interval="confidence").notna().all(axis=None)
    for draw in (fit.simulate, lambda: fit.predict(interval="prediction")):
        with pytest.raises(EstimationError, match="only a mean and a variance"):
            draw()
    assert_allclose(fit.laplace(random_seed=0).draws.mean(), fit.params, atol=0.05)


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("I(amount - 1)", {"family": "poisson"}, "must be 0 or more"),
        ("I(100 * share)", {"family": "binomial"}, "Divide a percentage by 100"),
        ("I(share / 2)", {"family": "binomial", "trials": "t + 9"}, "look like proportions"),
    ],
)
def test_what_is_no_amount_or_proportion_is_refused(data, response, options, message):
    with pytest.raises(DataError, match=message):
        bl.GEE(f"{response} ~ x", data, **KEYS, **options)
