"""Awkward designs and other families, against the emmeans and car of peers.R.

Closed forms and tightly converged fits agree to six digits. Fits by a general optimiser, and the
forward differences of emtrends, agree to three or four.
"""

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.errors import DataWarning, InferenceWarning
from tests.peers import peer_cases
from tests.support import data

PEERS = peer_cases(__file__)


def assert_rows(estimates, expected, rtol=2e-5):
    """The rows that R could estimate agree, and the others are NaN."""
    frame, expected = estimates.frame, pd.DataFrame(expected).set_index("row")
    assert frame.index[frame["estimate"].notna()].tolist() == expected.index.tolist()
    for name, values in expected.items():
        np.testing.assert_allclose(
            frame.loc[expected.index, name], values, rtol, rtol * expected["se"].min(), err_msg=name
        )


def assert_terms(table, expected, rtol=2e-5):
    assert len(table) == len(expected["term"])
    by_variables = {frozenset(term.split(":")): term for term in table.index}
    rows = table.loc[[by_variables[frozenset(term.split(":"))] for term in expected["term"]]]
    np.testing.assert_allclose(rows["statistic"], expected["statistic"], rtol)
    np.testing.assert_allclose(rows["pvalue"], expected["pvalue"], 20 * rtol, 1e-12)


def test_three_unbalanced_factors_and_a_covariate():
    answers, peer = data("verbagg"), PEERS["three_way"]
    answers = answers[
        ((answers["id"] + answers["item"].str.len()) % 3 > 0) & (answers["id"] <= 120)
    ]
    fit = bl.GLM("y ~ Gender * btype * situ + Anger * btype", answers, family="binomial").fit()
    means = fit.means("btype", by="situ", weights="proportional")
    assert_rows(means, peer["means"])
    assert_rows(means.contrast(adjust="tukey"), peer["contrasts"])
    slopes = fit.slopes("Anger", by="btype", scale="link")
    assert_rows(slopes, peer["slopes"])
    assert_rows(slopes.contrast(adjust="holm"), peer["slope_contrasts"])
    joint = fit.means("Gender", at={"Anger": 30}, weights="proportional")
    assert_rows(joint, peer["joint_frequencies"])
    assert_rows(
        fit.means("Gender", by="situ").contrast().contrast(by="contrast"), peer["interaction"]
    )
    assert_terms(fit.anova(2), peer["type_2"])
    assert_terms(fit.anova(3), peer["type_3"])


def test_an_empty_cell_spoils_only_what_needs_it():
    oats, peer = data("oats"), PEERS["empty_cell"]
    holed = oats[(oats["variety"] != "Victory") | (oats["nitrogen"] != "N4")]
    with pytest.warns(DataWarning, match="aliased"):
        fit = bl.GLM("grain ~ block + variety * nitrogen", holed).fit()
    with pytest.warns(InferenceWarning, match="mean at variety = Victory, nitrogen = N4"):
        varieties, blocks = fit.means("variety"), fit.means("block")
    assert_rows(varieties, peer["means"])
    with pytest.warns(InferenceWarning, match="NaN in 2 rows"):
        assert_rows(varieties.contrast(), peer["contrasts"])
    assert blocks.frame["estimate"].isna().all()
    assert_rows(blocks.contrast("consecutive", adjust="bonferroni"), peer["blocks"])
    assert_rows(fit.means("block", weights="proportional"), peer["seen_cells"])
    assert_terms(fit.anova(2), peer["type_2"])
    with pytest.warns(InferenceWarning, match="no type 3 test of 'variety', 'nitrogen'"):
        table = fit.anova(3)
    both = ["block", "variety:nitrogen"]
    pd.testing.assert_frame_equal(table.dropna(), fit.anova(2).loc[both])


def test_formulas_without_all_their_margins():
    oats = data("oats")
    uneven = oats[(oats.index + 1) % 5 > 0]
    fit = bl.GLM("grain ~ 0 + variety * nitrogen", uneven).fit()
    assert_terms(fit.anova(3), PEERS["no_intercept"]["type_3"])
    fit = bl.GLM("grain ~ variety / nitrogen", uneven).fit()
    assert_terms(fit.anova(2), PEERS["nested"]["type_2"])
    assert_terms(fit.anova(3), PEERS["nested"]["type_3"])


def test_a_spline_under_the_inverse_link():
    formula, at = "Ozone ~ C(Month) + ns(Temp, df=3) + Wind", {"Temp": [65, 80, 90]}
    fit = bl.GLM(formula, data("airquality"), family="gamma", link="inverse").fit()
    means = fit.means("Temp", at=at)
    assert_rows(means, PEERS["inverse_link"]["means"])
    assert means.frame.eval("lower < estimate < upper").all()
    assert_rows(fit.slopes("Temp", "Temp", at, scale="link"), PEERS["inverse_link"]["slopes"])


def test_kenward_and_roger_with_an_interacting_covariate():
    model = bl.GLMM("weight ~ dose * size + sex + (1 | litter)", data("ratpup"))
    fit, peer = model.fit(method="reml", df="kenward_roger"), PEERS["kenward_roger"]
    assert_rows(fit.means("dose", by="size", at={"size": [8, 14]}), peer["means"], 2e-4)
    slopes = fit.slopes("size", by="dose")
    assert_rows(slopes, peer["slopes"], 2e-4)
    assert_rows(slopes.contrast(adjust="tukey"), peer["slope_contrasts"], 2e-4)
    assert_terms(fit.anova(2), peer["type_2"], 2e-4)
    assert_terms(fit.anova(3), peer["type_3"], 2e-4)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_the_probabilities_of_categories(family):
    fit, peer = bl.GLM("y ~ C(trt) * visit", data("koch"), family=family).fit(), PEERS[family]
    means = fit.means("trt")
    assert means.frame[["trt", "y"]].to_numpy().tolist() == [
        [a, y] for a in (0, 1) for y in (1, 2, 3)
    ]
    assert_rows(means, peer["means"], 2e-4)
    assert_rows(means.contrast(), peer["contrasts"], 2e-4)
    if family == "ordinal":
        assert_rows(fit.means("trt", scale="link").contrast(), peer["latent"], 2e-4)


def test_a_hurdle():
    visits = data("nmes").assign(ill=lambda x: x["chronic"] > 1)
    fit = bl.GLM("visits ~ ill + school", visits, family="poisson", hurdle="~ ill + age").fit()
    assert_rows(fit.means("ill"), PEERS["hurdle"]["means"], 2e-4)
