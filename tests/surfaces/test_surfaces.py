"""te(x, z) against mgcv, under changes of units, and in every model that takes s()."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import BayeslongError, DataWarning
from tests.input.examples import EXAMPLES, panel
from tests.peers import peer_cases
from tests.support import data

PEERS = peer_cases(__file__)
MODELS = {
    "gaussian": ("airquality", "log(Ozone) ~ te(Wind, Temp)", {}),
    "gamma": (
        "airquality",
        "Ozone ~ te(Solar, Temp, k=c(4, 6)) + s(Wind)",
        {"family": "gamma", "link": "log"},
    ),
    "p_splines": ("airquality", "log(Ozone) ~ te(Wind, Temp, bs='ps', k=6)", {}),
    "unpenalised": ("airquality", "log(Ozone) ~ te(Wind, Temp, k=4, fx=TRUE)", {}),
    "by_number": ("airquality", "log(Ozone) ~ te(Wind, Temp, by=Solar)", {}),
    "by_factor": ("epilepsy", "log(y + 1) ~ C(trt) + te(lbase, period, by=C(trt), k=4)", {}),
    "mixed": (
        "epilepsy",
        "y ~ trt + te(lbase, period, k=4) + (1 | subject)",
        {"family": "poisson"},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_fitted_values_are_within_a_standard_error_of_mgcv_s(name):
    (source, formula, options), peer = MODELS[name], PEERS[name]
    kind, effects = (bl.GLMM, {"effects": "zero"}) if "|" in formula else (bl.GLM, {})
    fit = kind(formula, data(source), **options).fit()
    ours = fit.predict(data(source)[::3], kind="link", interval="confidence", **effects)
    distance = np.abs(ours["mean"] - peer["link"]) / peer["se"]
    assert distance.max() < (1e-3 if name == "unpenalised" else 1)
    assert np.median(ours["se"] / peer["se"]) == pytest.approx(1, abs=0.15)


@pytest.fixture(scope="module")
def ozone():
    return bl.GLM(MODELS["gaussian"][1], data("airquality")).fit()


def test_units_order_and_spelling_do_not_matter(ozone):
    for term in ("te(Temp, Wind)", "s(Wind, Temp)", "te(-1e4 * Wind, (Temp - 32) / 1.8)"):
        other = bl.GLM(f"log(Ozone) ~ {term}", data("airquality")).fit()
        assert_allclose(other.predict(), ozone.predict(), atol=2e-3)


def test_a_heavy_penalty_leaves_the_product_of_two_lines():
    fits = [
        bl.GLM(f"Ozone ~ {term}", data("airquality")).fit()
        for term in ("te(Wind, Temp, penalty=1e9)", "Wind * Temp")
    ]
    assert_allclose(*(fit.predict() for fit in fits), atol=1e-4)


def test_the_surface_is_the_prediction_less_the_intercept(ozone):
    frame = data("airquality")
    surface = ozone.spline("s(Wind,Temp)", frame)
    assert_allclose(surface["estimate"] + ozone.params["Intercept"], ozone.predict())
    assert surface["estimate"].mean() == pytest.approx(0, abs=1e-9)
    assert_allclose(ozone.spline("te(Wind, Temp)", frame[["Wind", "Temp"]].to_numpy()), surface)
    assert ozone.spline("te(Wind, Temp)").index.names == ["Wind", "Temp"]
    assert ozone.summary().tables["Splines"]["edf"].to_dict() == {
        "te(Wind, Temp)": pytest.approx(ozone.edf - 2)
    }
    assert ozone.plot_spline().get_ylabel() == "Temp"
    with pytest.raises(BayeslongError, match="columns 'Wind' and 'Temp'"):
        ozone.spline("te(Wind, Temp)", [1, 2, 3])
    with pytest.warns(DataWarning, match=r"Temp = 120 lies outside.*te\(Wind, Temp\)"):
        ozone.predict({"Wind": 10, "Temp": 120})


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_model_fits_saves_and_shows_a_surface(name, tmp_path):
    frame = panel(120)
    fit = EXAMPLES[name].fit(frame, "arm + te(x, years, k=3)")
    fit.save(tmp_path / "fit.bl", data=False)
    loaded = bl.load(tmp_path / "fit.bl")
    label = next(x for x in fit.summary().tables["Splines"].index if "te(x, years)" in x)
    assert fit.converged
    assert_allclose(loaded.spline(label), fit.spline(label))
    # The true effect of x is a rising line, whatever the years.
    ends = fit.spline(label, [(-1, 2), (1, 2)])["estimate"]
    assert ends.iloc[1] > ends.iloc[0]


def test_selection_takes_or_leaves_a_surface_whole():
    frame = panel(60)
    model = bl.GLM("bent ~ x + te(z, w) + te(years, t, k=3)", frame)
    assert bl.select.backward(model, "wald").terms == ["x", "te(z, w)"]
    assert bl.select.subsets(model, "bic").terms == ["x", "te(z, w)"]


@pytest.mark.filterwarnings("ignore:Pareto k is")  # the plain approximation serves here
def test_the_posterior_has_a_smoothness_for_each_direction(ozone):
    posterior = ozone.laplace(400, random_seed=0)
    assert {f"sd(te(Wind, Temp) {{{x}}})" for x in ("first", "second")} <= set(
        posterior.idata.posterior
    )
    band = ozone.predict(interval="confidence")
    assert (np.abs(posterior.predict()["mean"] - band["mean"]) < band["se"]).all()
    assert "te(Wind, Temp)" in [ax.get_title() for ax in posterior.plot().axes]


@pytest.mark.parametrize("seed", [37, 42, 102])
def test_the_smoothness_settles_with_few_rows(seed):
    """Here the search's quadratic approximation has maxima that the criterion lacks."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, 30 + 10 * (seed % 3)))
    y = (x + z if seed % 4 == 1 else np.sin(5 * x) * z) + 0.5 * rng.normal(size=len(x))
    assert bl.GLM("y ~ te(x, z)", {"x": x, "z": z, "y": y}).fit().converged


def test_a_cyclic_margin_repeats():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"hour": np.linspace(0, 24, 300), "dose": rng.uniform(size=300)})
    frame["y"] = frame["dose"] * np.sin(frame["hour"] * np.pi / 12) + rng.normal(0, 0.05, 300)
    fit = bl.GLM("y ~ te(hour, dose, bs=c('cc', 'cr'), k=c(7, 4))", frame).fit()
    assert_allclose(fit.predict({"hour": [6, 30, 18], "dose": 0.5}), [0.5, 0.5, -0.5], atol=0.04)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("te(x)", "two different variables"),
        ("te(x, x)", "two different variables"),
        ("s(x, z, w)", "two different variables"),
        ("te(x, z, k=[3, 4, 5])", "list of two"),
        ("te(x, z, penalty=[0, 1])", "must be one value"),
        ("te(x, z, k=4, knots=2)", "Give one"),
        ("te(x, z, basis='truncated')", "Leave that option out"),
        ("te(x, z):arm", r"te\(x, z, by=w\)"),
        ("te(x, arm)", "must hold numbers"),
        ("te(x, event)", r"te\(x, event\) needs at least 3 distinct"),
    ],
)
def test_a_faulty_surface_says_what_is_wrong(term, message):
    with pytest.raises(BayeslongError, match=message):
        bl.GLM(f"y ~ {term}", panel())
