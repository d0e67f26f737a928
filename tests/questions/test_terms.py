"""Tables of terms, and the degrees of freedom of every test of a fit."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.inference.wald import z_test_advice
from tests.input.examples import panel
from tests.support import data

VISITS = {"subject": "id", "time": "t"}
MODELS = {
    "ordinal": lambda terms, x: bl.GLM(f"grade ~ {terms}", x, family="ordinal"),
    "multinomial": lambda terms, x: bl.GLM(f"grade ~ {terms}", x, family="multinomial"),
    "log-concave": lambda terms, x: bl.LogConcaveGLM(f"y ~ {terms}", x),
    "transitions": lambda terms, x: bl.ALR(f"grade ~ {terms}", x, logit="nominal", **VISITS),
    "spline": lambda terms, x: bl.GLM(f"y ~ {terms} + s(z, penalty=5)", x),
}


@pytest.fixture(scope="module")
def rows():
    rows = panel(120)
    return rows.assign(
        grade=np.digitize(rows["y"], [2.7, 3.7]), g=np.digitize(rows["w"], [-0.3, 0.6])
    )


@pytest.mark.parametrize("name", MODELS)
def test_type_3_tests_the_coefficients_of_sum_coding(name, rows):
    table = MODELS[name]("arm * C(g) + arm * x", rows).fit().anova(3)
    summed = MODELS[name]("C(arm, Sum) * C(g, Sum) + C(arm, Sum) * x", rows).fit()
    for term in ("arm", "C(g)", "x", "arm:C(g)"):
        test = summed.test(term.replace("arm", "C(arm, Sum)").replace("(g)", "(g, Sum)"))
        assert_allclose(table.loc[term, ["df", "pvalue"]], [test.df, test.pvalue], rtol=2e-4)


def test_the_terms_of_other_parts(rows):
    fit = bl.JointModel("y ~ x", rows, variance="~ arm * z", correlation="~ lag", **VISITS).fit()
    for part, term in (("variance", "variance~arm:z"), ("correlation", "correlation~lag")):
        for kind in (2, 3):
            assert_allclose(fit.anova(kind, part=part).loc[term, "pvalue"], fit.test(term).pvalue)
    fit = bl.GLM("grade ~ x", rows, family="ordinal", nominal="~ arm").fit()
    assert_allclose(fit.anova(3, part="threshold")["pvalue"], fit.test("threshold~arm").pvalue)


def test_satterthwaites_df_do_not_depend_on_the_order_of_levels():
    trial, tables = data("fev"), []
    for visits in (["VIS1", "VIS2", "VIS3", "VIS4"], ["VIS3", "VIS1", "VIS4", "VIS2"]):
        trial["visit"] = trial["AVISIT"].astype("category").cat.reorder_categories(visits)
        model = bl.MMRM("FEV1 ~ ARMCD * visit", trial, subject="USUBJID", time="AVISIT")
        tables.append(model.fit().anova(3))
    assert_allclose(*tables, rtol=1e-4)


@pytest.mark.parametrize("options", [{"df": "kenward_roger"}, {"cov_type": "cr2"}])
def test_every_test_and_interval_has_the_same_df(options):
    pups = data("ratpup")
    fit, smaller = (
        bl.GLMM(f"weight ~ {terms} + (1 | litter)", pups).fit(method="reml", **options)
        for terms in ("dose + size", "size")
    )
    test, nested = fit.test("dose"), bl.anova(smaller, fit, test="wald")
    expected = [test.statistic, 2, test.df_denominator, test.pvalue]
    assert test.pvalue == pytest.approx(scipy.stats.f.sf(*expected[:3]))
    assert_allclose([nested.statistic, nested.df, nested.df_denominator, nested.pvalue], expected)
    assert_allclose(fit.anova().loc["dose"], expected)
    assert_allclose(fit.slopes("size").frame[["lower", "upper"]], fit.conf_int(names="size"))
    means = fit.means("dose", at={"size": 12}).frame
    new = means[["dose"]].assign(size=12)
    predicted = fit.predict(new, effects="zero", interval="confidence")
    assert_allclose(predicted[["lower", "upper"]], means[["lower", "upper"]], rtol=1e-6)


def test_advice_is_given_when_a_z_test_passes_six_and_a_half_percent():
    """P(|t| > 1.96) is 6.57% on 18 degrees of freedom, and 6.41% on 20."""
    assert "Use the remedy" in z_test_advice(18, "the remedy")[0]
    assert z_test_advice(20, "the remedy") == []
    assert z_test_advice(np.inf, "the remedy", inflation=1.1)


def test_summaries_checks_and_answers_name_the_remedy():
    model = bl.GEE("y ~ arm + x", panel(10), **VISITS)
    for fit, named in ((model.fit(), True), (model.fit(cov_type="cr2"), False)):
        for report in (fit.summary(), fit.check(), fit.test("arm"), fit.means("arm").contrast()):
            assert any("cov_type='cr2'" in note for note in report.notes) == named
