"""The bootstrap band of a spline."""

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.errors import OptionError

BOOTSTRAP = {"method": "bootstrap", "random_seed": 1, "progressbar": False}
VISITS = {"subject": "id", "time": "t"}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.repeat(np.arange(50), 4), "t": np.tile(np.arange(4), 50)})
    x = rng.random(200)
    y = np.sin(5 * x) + 0.3 * rng.normal(size=50)[frame["id"]] + 0.5 * rng.normal(size=200)
    return frame.assign(x=x, z=rng.random(200), y=y)


def test_for_a_normal_regression_it_is_the_exact_band(frame):
    fit = bl.GLM("y ~ s(x, knots=3, penalty=0)", frame).fit()
    exact, band = fit.spline(alpha=0.2), fit.spline(alpha=0.2, replicates=400, **BOOTSTRAP)
    assert ((band - exact).abs().max(axis=1) < 0.35 * exact["se"]).all()


@pytest.mark.parametrize(
    "model",
    [
        lambda d: bl.GLM("y ~ te(x, z)", d),
        lambda d: bl.GLMM("y ~ s(x) + (1 | id)", d),
        lambda d: bl.GEE("y ~ s(x)", d, **VISITS),
        lambda d: bl.JointModel("y ~ x", d, variance="~ s(x)", **VISITS),
        lambda d: bl.LogConcaveGLM("y ~ s(x)", d),
    ],
)
def test_every_kind_of_fit_has_one_of_about_walds_width(frame, model):
    fit = model(frame).fit()
    band, wald = fit.spline(replicates=15, **BOOTSTRAP), fit.spline()
    assert band.index.equals(wald.index)
    assert 0.5 < (band["se"] / wald["se"]).median() < 1.6


def test_the_plot_shows_it(frame):
    fit = bl.GLM("y ~ s(x)", frame).fit()
    band, ax = fit.spline(replicates=9, **BOOTSTRAP), fit.plot_spline(replicates=9, **BOOTSTRAP)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == band["upper"].max()
    with pytest.raises(OptionError, match="bootstrap"):
        fit.spline(method="profile")
