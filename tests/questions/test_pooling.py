"""Rubin's rules. cases.json has the comparison with mice."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import ConvergenceWarning, OptionError
from tests.input.examples import panel
from tests.support import data


@pytest.fixture(scope="module")
def fits():
    completed = data("airquality_imputed").groupby("imputation")
    formula = "Ozone ~ C(Month) + Solar"
    return [bl.GLM(formula, x, family="gamma", link="log").fit() for _, x in completed]


def test_pooled_ratios_are_the_pooled_coefficients(fits):
    pooled, names = bl.pool(fits), [f"C(Month)[T.{k}]" for k in range(6, 10)]
    expected = np.exp(pooled.conf_int().assign(estimate=pooled.params))
    expected = expected.assign(df=pooled.df, fmi=pooled.fmi, pvalue=pooled.pvalues).loc[names]
    before = bl.pool([x.means("Month").contrast("control") for x in fits])
    after = bl.pool(x.means("Month") for x in fits).contrast("control")
    for ratios in (before, after):
        assert_allclose(ratios.frame[expected.columns], expected, rtol=1e-8)
    assert "10 imputations" in repr(after)
    assert_allclose(pooled.contrast("Solar = 0").frame["pvalue"], pooled.pvalues["Solar"])
    assert_allclose(np.diag(pooled.cov_params()), pooled.bse**2)
    assert pooled.summary().tables["Parameters"]["fmi"].equals(pooled.fmi)


def test_identical_fits_lose_no_information():
    fit = bl.GLM("count ~ x", panel(), family="poisson").fit()
    pooled = bl.pool([fit] * 3)
    assert_allclose(pooled.conf_int(), fit.conf_int())
    assert_allclose(pooled.fmi, 0, atol=1e-20)
    linear = bl.GLM("y ~ x", panel()).fit()
    assert bl.pool([linear] * 2).df["x"] == pytest.approx(158 * 159 / 161)


def test_one_failed_fit_marks_the_pool():
    rows = panel()
    sets = rows, rows.assign(event=(rows["x"] > 0).astype(int))
    with pytest.warns(ConvergenceWarning):
        fits = [bl.GLM("event ~ x", x, family="binomial").fit() for x in sets]
    with pytest.warns(ConvergenceWarning, match="imputation 2"):
        assert "NOT CONVERGED" in repr(bl.pool(fits).summary())


def test_only_like_results_are_pooled(fits):
    rows = data("airquality_imputed").query("imputation == 1")
    other = bl.GLM("Ozone ~ C(Month) + Solar", rows).fit()
    fewer = bl.GLM(fits[0].model.formula, rows.query("Month < 9"), family="gamma", link="log").fit()
    for given, message in [
        (fits[0], "two or more"),
        ([], "two or more"),
        ([fits[0], fits[1].model], "not 'GLMFit', 'GLM'"),
        ([fits[0], other], "another model"),
        ([fits[0], fewer], r"differ in the parameters 'C\(Month\)\[T.9\]'"),
        ([fits[0].means("Month"), fits[1].means("Month", scale="link")], "same question"),
        ([x.means("Solar") for x in fits], "with at="),
        ([fits[0].contrast("Solar = 0"), fits[1].contrast("Intercept = 0")], "same question"),
    ]:
        with pytest.raises(OptionError, match=message):
            bl.pool(given)
