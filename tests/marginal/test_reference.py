import numpy as np
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.models.marginal.empirical import adjusted_bound
from tests.marginal.cases import CASES, UNEVEN, model_of, values

VARIANTS = {"el": "plain", "ael": "adjusted", "eel": "extended"}


def having(key):
    return [name for name, case in CASES.items() if key in case]


@pytest.mark.parametrize("name", having("formula"))
def test_gee(name):
    case = CASES[name]
    fit = model_of(case).fit()
    assert fit.converged
    assert fit.params.to_dict() == pytest.approx(values(case, "coef"), abs=1e-5)
    assert fit.bse.to_dict() == pytest.approx(values(case, "se_robust"), abs=1e-5)
    assert fit.scale == pytest.approx(case["values"]["scale"], rel=1e-5)
    expected = list(values(case, "alpha").values())
    assert fit.correlation_params.tolist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("short", VARIANTS)
@pytest.mark.parametrize("name", having("beta"))
def test_statistic(name, short):
    case = CASES[name]
    options = {"variant": VARIANTS[short], "reestimate": case.get("reestimate_alpha", False)}
    model = model_of(case, bl.EmpiricalLikelihood, **options)
    result, expected = model.fit().test(case["beta"]), case["values"][f"{short}_statistic"]
    assert result.statistic == pytest.approx(expected, abs=case["tolerance"])
    assert result.pvalue == pytest.approx(stats.chi2.sf(expected, len(case["beta"])), abs=1e-4)
    assert model.loglike(case["beta"]) == pytest.approx(-expected / 2, abs=case["tolerance"])


@pytest.mark.parametrize(
    ("name", "short"), [(name, x) for name in having("intervals") for x in CASES[name]["intervals"]]
)
@UNEVEN
def test_profile_intervals(name, short):
    case = CASES[name]
    options = {"variant": VARIANTS[short], "reestimate": case.get("reestimate_alpha", False)}
    fit = model_of(case, bl.EmpiricalLikelihood, **options).fit()
    table = fit.conf_int(names=case["intervals"][short])
    for side in ("lower", "upper"):
        expected = values(case, f"{short}_{side}")
        assert table[side].to_dict() == pytest.approx(expected, abs=case["tolerance"])
    term = table.index[-1]
    assert fit.test({term: table.loc[term, "lower"]}).pvalue == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize("name", having("conditional_intervals"))
def test_printed_tables(name):
    """They fix the scale at one, and freeze the other coefficients."""
    case = CASES[name]
    wald = model_of(case).fit(cov_type="model", scale=1).conf_int()
    fit = model_of(case, bl.EmpiricalLikelihood).fit()
    ours = {f"coef[{term}]": x for term, x in fit.params.items()}
    columns = list(range(len(fit.params)))
    for move, term in zip(np.eye(len(columns)), fit.params.index, strict=True):
        for side, sign in (("lower", -1), ("upper", 1)):
            distance = fit._surface.ray(columns, sign * move).limit(stats.chi2.ppf(0.95, 1))
            ours[f"conditional_{side}[{term}]"] = fit.params[term] + sign * distance
            ours[f"scale1_{side}[{term}]"] = wald.loc[term, side]
    assert ours == pytest.approx({key: case["values"][key] for key in ours}, abs=case["tolerance"])
    printed = case["printed"]
    assert {x: ours[x] for x in printed} == pytest.approx(printed, abs=case["printed_tolerance"])


def test_adjusted_bound():
    actual = [adjusted_bound(k) for k in (10, 59, 100, 369)]
    assert actual == pytest.approx([7.3338, 39.146, 63.304, 204.01], rel=5e-5)
