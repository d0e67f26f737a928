"""Fits against published values, and against R 4.2 with MASS, sandwich, pscl and glmmTMB."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from tests.glm.cases import MODELS, REFERENCE, fitted
from tests.support import data

NAMES = {
    "number^2": "I(number ** 2)",
    "size^2": "I(size ** 2)",
    "number*size": "number:size",
    "strainH": "strain[T.H]",
    "intervallate": "interval[T.late]",
    "log_dose": "log(dose + 10)",
}


def value_of(fit, key):
    kind, _, name = key.partition(".")
    if name:
        return {"coef": fit.params, "se": fit.bse}[kind][NAMES.get(name, name)]
    if key in ("mu", "pi"):
        return fit.predict(kind="conditional").iloc[0]
    d = fit.dispersion
    others = {"c": d, "theta": d, "rho": d / (1 + d), "omega": fit.zero_probability}
    return (others | {"loglik": fit.llf})[key]


@pytest.mark.parametrize("case", MODELS)
def test_reference_fit(case):
    fit, expected = fitted(case), REFERENCE[case]
    actual = {key: value_of(fit, key) for key in expected["values"]}
    assert fit.converged
    assert actual == pytest.approx(expected["values"], abs=expected["tolerance"])


@pytest.fixture(scope="module")
def trips():
    return data("recreation")


@pytest.fixture(scope="module")
def visitors(trips):
    return trips[trips["trips"] > 0]


# From glm(): the coefficients, their errors, those of sandwich(), the deviance and Pearson's X2.
PLAIN = {
    ("gaussian", "identity"): [
        *(20.0688315, 3.16097112, 7.11367965, 9.15363374, 2.00173783, 1.43316502),
        *(9.69887719, 1.67338279, 2.19592799, 344062.028, 344062.028),
    ],
    ("gaussian", "log"): [
        *(3.44478581, 0.0412754729, 0.118038147, 0.158207317, 0.033139567, 0.0195389606),
        *(0.184345172, 0.0304221414, 0.0331079826, 341439.261, 341439.261),
    ],
    ("gaussian", "inverse"): [
        *(0.0265935391, -4.7678126e-4, -0.00181649005, 0.00236350636, 4.62641854e-4, 2.367335e-4),
        *(0.00288054787, 5.02864607e-4, 3.88859769e-4, 338054.693, 338054.693),
    ],
    ("gamma", "inverse"): [
        *(0.0274735594, -9.51978542e-4, -0.00166720989, 0.00256839941, 5.521215e-4, 3.137679e-4),
        *(0.00247961458, 4.80933236e-4, 3.49007989e-4, 96.8957333, 92.5289445),
    ],
    ("gamma", "log"): [
        *(3.38993462, 0.0704565611, 0.10775655, 0.150350062, 0.0328788997, 0.0235399903),
        *(0.142351965, 0.0284708032, 0.0259418353, 96.7070406, 92.8232789),
    ],
    ("gamma", "identity"): [
        *(18.4524324, 4.39382611, 6.46536694, 7.47881084, 1.76441534, 1.49315356),
        *(6.55510486, 1.49068359, 1.58933718, 96.5611191, 92.9375313),
    ],
    ("poisson", "identity"): [
        *(5.51611868, 0.0755475293, 0.773408276, 0.472896351, 0.129567522, 0.322692849),
        *(2.00879244, 0.454395032, 1.17142443, 1880.04687, 3350.26482),
    ],
    ("negative_binomial", "log"): [
        *(-1.56572849, 0.944741259, 0.158653239, 0.140465064, 0.0441193203, 0.168687047),
        *(0.281747981, 0.0524211876, 0.33872569, 455.870038, 2526.65119),
    ],
    ("binomial", "logit"): [
        *(-3.57764852, 1.43587461, 0.369418933, 0.116744542),
        *(0.652323458, 0.189987645, 124.668645, 114.81547),
    ],
    ("binomial", "probit"): [
        *(-2.00445999, 0.823407613, 0.200744061, 0.06234863),
        *(0.382183984, 0.110096453, 123.629659, 117.370722),
    ],
    ("binomial", "cloglog"): [
        *(-2.97773392, 0.997595646, 0.25612921, 0.0745155385),
        *(0.390738853, 0.108255961, 97.2741449, 94.3479783),
    ],
}


@pytest.mark.parametrize(("family", "link"), PLAIN)
def test_plain_models_equal_r(family, link, trips, visitors):
    formula, frame = {
        "poisson": ("trips ~ quality + ski", visitors),
        "negative_binomial": ("trips ~ quality + ski", trips),
        "binomial": ("cbind(seropositive, seronegative) ~ log(age)", data("hepatitis")),
    }.get(family, ("costS ~ quality + income", visitors))
    model = bl.GLM(formula, frame, family=family, link=link)
    fit, robust = model.fit(), model.fit(cov_type="robust")
    mean = [name for name in fit.params.index if "~" not in name]
    actual = [*fit.params[mean], *fit.bse[mean], *robust.bse[mean], fit.deviance, fit.pearson_chi2]
    assert_allclose(actual, PLAIN[family, link], rtol=2e-6)


def test_gaussian_inference_equals_lm(visitors):
    fit = bl.GLM("costS ~ quality + income", visitors).fit()
    new = fit.predict(pd.DataFrame({"quality": [3], "income": [4]}), interval="prediction")
    assert_allclose(new[["mean", "lower", "upper"]].iloc[0], [58.0064634, -16.9047103, 132.917637])
    assert_allclose(fit.pvalues[:3], [0.029312206, 0.115632605, 1.31576924e-06], rtol=1e-6)
    assert_allclose(fit.residuals("deviance")[:2], [-11.9174346, -43.4838227])
    assert (fit.llf, fit.df_resid) == (pytest.approx(-1221.79951), 239)


def test_dispersions_equal_mass(trips, visitors):
    gamma = bl.GLM("costS ~ quality + income", visitors, family="gamma").fit()
    counts = bl.GLM("trips ~ quality + ski", trips, family="negative_binomial").fit()
    assert 1 / gamma.dispersion == pytest.approx(2.65236902)
    assert 1 / counts.dispersion == pytest.approx(0.375612466)
    assert counts.bse["dispersion~Intercept"] / counts.dispersion == pytest.approx(0.0338007, 1e-4)
    assert_allclose(counts.residuals("deviance")[:2], [-0.61404832, -0.57641371], rtol=1e-6)


def test_poisson_intervals_and_clusters_equal_r(trips):
    model = bl.GLM("trips ~ quality + ski", trips, family="poisson")
    fit, clustered = model.fit(), model.fit(cov_type="cluster", groups="income")
    profile = [[-0.714183, -0.473847], [0.512664, 0.572553], [0.107232, 0.312004]]
    new = fit.predict(pd.DataFrame({"quality": [3], "ski": [1]}), interval="confidence")
    assert_allclose(fit.conf_int(method="profile"), profile, atol=1e-5)  # R interpolates
    assert_allclose(clustered.bse, [0.243796034, 0.0321797213, 0.237403816], rtol=1e-6)
    assert_allclose(
        new[["mean", "lower", "upper"]].iloc[0], [3.4714076, 3.2185823, 3.7440928], 1e-6
    )
    assert_allclose(fit.exponentiated(method="profile")[["lower", "upper"]], np.exp(profile), 1e-5)
    assert "cov_type='cr2'" in str(clustered.summary())


def test_zero_formula_equals_pscl(trips):
    options = {"family": "poisson", "zero_inflation": "~ quality + income"}
    fit = bl.GLM("trips ~ quality + ski", trips, **options).fit(cov_type="robust")
    coefficients = [1.71099009, 0.00894167702, 0.135579695, 2.77975605, -1.55143314, 0.051702711]
    errors = [0.34579807, 0.0780585792, 0.195433394, 0.3452459, 0.133685884, 0.0929628815]
    assert_allclose(fit.params, coefficients, atol=1e-6)
    assert_allclose(fit.bse, errors, rtol=1e-4)
    assert_allclose(fit.residuals("pearson")[:2], [-0.208053288, -0.181126234], rtol=1e-5)
    assert_allclose(fit.predict()[:2], [0.304456935, 0.207563949], rtol=1e-5)
    assert_allclose(fit.frequencies()["expected"][:3], [415.890824, 3.62999292, 10.7615861], 1e-5)
    assert fit.frequencies()["observed"][0] == 417


def test_dispersion_formulas_equal_glmmtmb(trips, visitors):
    """glmmTMB models the log of 1/dispersion, except for a Gaussian response."""
    options = {"family": "negative_binomial", "zero_inflation": "~ quality", "dispersion": "~ ski"}
    cases = [
        (
            bl.GLM("trips ~ quality + costS", trips, **options),
            [1.725865, 0.122804, -0.009950, 0.150727, 0.160941, 4.890616, -7.831951],
            [0.228264, 0.062654, 0.001723, 0.137738, 0.201042, 0.713198, 2.502119],
            -770.833202,
        ),
        (
            bl.GLM("costS ~ quality", visitors, dispersion="~ income"),
            [36.249244, 5.390799, 6.058081, 0.288033],
            [6.793852, 1.890296, 0.211882, 0.049168],
            -1212.0746,
        ),
        (
            bl.GLM("costS ~ quality", visitors, family="gamma", link="log", dispersion="~ income"),
            [3.822482, 0.064480, -1.204992, 0.077783],
            [0.126763, 0.034418, 0.207674, 0.048300],
            -1181.27336,
        ),
    ]
    for model, coefficients, errors, llf in cases:
        fit = model.fit()
        assert_allclose(fit.params, coefficients, rtol=1e-4, atol=1e-5)
        assert_allclose(fit.bse, errors, rtol=1e-3)
        assert fit.llf == pytest.approx(llf, abs=1e-4)
