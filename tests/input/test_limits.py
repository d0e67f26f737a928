"""Past a limit, the refusal comes before the memory is taken, and names the way out."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.errors import LimitError
from tests.input.examples import EXAMPLES, fitted, panel


def refused(request, limit):
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match=rf"above the limit.*bayeslong\.limits\.{limit}"):
            request()
        return tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_visits_of_one_subject_in_a_joint_model():
    data = panel(2, 5_000)
    assert refused(lambda: EXAMPLES["JointModel"].model(data), "JOINT_VISITS")


def test_columns_of_a_design(example):
    data = panel(2_000).assign(code=np.arange(8_000))
    assert refused(lambda: example.model(data, "C(code)"), "DESIGN_COLUMNS")


@pytest.mark.parametrize("terms", ["C(a)", "C(b):C(c)", "s(x, by=C(b), knots=60)", "poly(x, 4000)"])
def test_cells_of_a_design(terms):
    rows = np.arange(100_000)
    data = pd.DataFrame(
        {"y": rows % 7, "x": rows, "a": rows % 4000, "b": rows % 61, "c": rows % 67}
    )
    assert refused(lambda: bl.GLM(f"y ~ {terms}", data), "DESIGN_CELLS")


def test_subsets(data):
    columns = np.random.default_rng(0).normal(size=(len(data), 30))
    model = bl.GLM("y ~ .", pd.DataFrame(columns).add_prefix("x").assign(y=data.y))
    assert refused(lambda: bl.select.subsets(model), "SUBSETS")


def test_paths(data):
    fit, future = fitted("ALR"), panel(1, 60)
    future["event"] = future.event.where(future.t == 0)
    assert refused(lambda: fit.path_probabilities(future), "PATHS")


def test_quadrature_points():
    model = fitted("GLMM").model
    assert refused(lambda: model.fit(quadrature=10**6), "QUADRATURE_POINTS")


def test_draws(example):
    fit = fitted(example.name)
    assert refused(lambda: fit.simulate(10**7), "DRAW_CELLS")


def test_a_limit_can_be_moved(data, monkeypatch):
    monkeypatch.setattr(bl.limits, "DESIGN_COLUMNS", 3)
    assert bl.GLM("y ~ x + z", data).fit().converged
    with pytest.raises(LimitError, match="above the limit of 3"):
        bl.GLM("y ~ x + z + w", data)


def test_a_long_series_takes_no_room_for_the_short_ones(example):
    long = panel(1, 200, seed=4).assign(id="long")
    data = pd.concat([panel(1_000), long], ignore_index=True)
    options = {"correlation": "~ I(1 / lag)"} if example.name == "JointModel" else {}
    fitted(example.name)
    tracemalloc.start()
    try:
        assert example.fit(data, **options).converged
        assert tracemalloc.get_traced_memory()[1] < 80e6  # padding to 200 would take 320 MB
    finally:
        tracemalloc.stop()
