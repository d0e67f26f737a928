"""The short cuts for long tables give the answers of the plain route."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import scipy
import statsmodels.formula.api as smf
from statsmodels.genmod import families

import bayeslong as bl
from bayeslong.engine.linker import link
from bayeslong.engine.pointwise import BLOCK
from bayeslong.regression import family_model


@pytest.mark.parametrize("rows", [BLOCK + 1, 2 * BLOCK + 100])
def test_a_fit_in_blocks_and_in_place_is_that_of_statsmodels(rows, monkeypatch):
    monkeypatch.setattr(family_model, "_MANY_CELLS", 0)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(5, 2, rows), "a": rng.choice(["u", "v"], rows)})
    frame = frame.assign(t=rng.uniform(0, 1, rows), w=rng.integers(1, 4, rows))
    frame["y"] = rng.poisson(np.exp(0.2 * frame["x"] + frame["t"]))
    before = frame.copy()
    fit = bl.GLM("y ~ x * a", frame, family="poisson", offset="t", weights="w").fit()
    given = {"offset": frame["t"], "freq_weights": frame["w"]}
    peer = smf.glm("y ~ x * a", frame, family=families.Poisson(), **given).fit(tol=1e-12)
    names = fit.params.index
    np.testing.assert_allclose(fit.params, peer.params[names], atol=1e-8)
    np.testing.assert_allclose(fit.bse, peer.bse[names], rtol=1e-6)
    assert fit.llf == pytest.approx(peer.llf, rel=1e-12)
    np.testing.assert_allclose(fit.predict(), peer.fittedvalues, rtol=1e-7)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("last", [0.0, 7.0, 2.5, -1.0, -0.5, 1e9, np.inf, np.nan])
def test_log_gamma_of_many_whole_numbers(last):
    values, x = np.r_[np.arange(5000.0) % 40, last], pt.dvector()
    np.testing.assert_array_equal(
        link([x], [pt.gammaln(x)])(values)[0], scipy.special.gammaln(values)
    )


def test_a_discarded_fit_frees_its_matrix_at_once():
    gc.disable()
    try:
        fit = bl.GLM("dist ~ speed", bl.datasets.load("cars"), family="poisson").fit()
        matrix = weakref.ref(fit.model.rows.working["mean"])
        del fit
        assert matrix() is None
    finally:
        gc.enable()
