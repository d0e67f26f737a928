import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, make_lsq_spline

import bayeslong as bl
from bayeslong.errors import BayeslongError, DataError, DataWarning


def padded(x, interior, degree):
    return np.r_[[x.min()] * (degree + 1), interior, [x.max()] * (degree + 1)]


@pytest.mark.parametrize(
    ("options", "degree", "interior"),
    [
        ("knots=[2, 3.5]", 3, lambda x: [2, 3.5]),
        ("knots=3", 3, lambda x: np.quantile(x, [0.25, 0.5, 0.75])),
        ("knots=1, placement='equal', degree=1", 1, lambda x: [(x.min() + x.max()) / 2]),
        ("knots=0, degree=2", 2, lambda x: []),
        ("knots=[2, 3.5], basis='truncated'", 2, lambda x: [2, 3.5]),
        ("degree=3", 3, lambda x: np.quantile(x, [1 / 3, 2 / 3])),
    ],
)
def test_an_unpenalised_spline_is_scipys(table, options, degree, interior):
    table = table.sort_values("x")
    fit = bl.GLM(f"y ~ s(x, penalty=0, {options})", table).fit()
    curve = make_lsq_spline(table.x, table.y, padded(table.x, interior(table.x), degree), degree)
    assert_allclose(fit.predict(), curve(table.x), atol=1e-7)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_fixed_penalty_is_on_differences_of_the_coefficients(table, order):
    fit = bl.GLM(f"y ~ s(x, knots=[2, 3, 4], penalty=5, order={order})", table).fit()
    basis = BSpline.design_matrix(table.x, padded(table.x, [2, 3, 4], 3), 3).toarray()
    bends, variance = np.diff(np.eye(7), order, axis=0), np.mean((table.y - fit.predict()) ** 2)
    normal = basis.T @ basis / variance + 5 * bends.T @ bends
    assert_allclose(
        fit.predict(), basis @ np.linalg.solve(normal, basis.T @ table.y / variance), atol=1e-5
    )


def test_a_heavy_penalty_on_curvature_leaves_a_straight_line(table):
    fit = bl.GLM("y ~ s(x, penalty=1e10, penalize='curvature')", table).fit()
    assert_allclose(fit.predict(), np.polyval(np.polyfit(table.x, table.y, 1), table.x), atol=1e-5)


@pytest.mark.parametrize("order", [1, 3, 4])
def test_a_heavy_penalty_leaves_a_polynomial_below_its_order(table, order):
    fit = bl.GLM(f"y ~ s(x, penalty=1e11, penalize='curvature', order={order})", table).fit()
    polynomial = np.polyfit(table.x, table.y, order - 1)
    assert_allclose(fit.predict(), np.polyval(polynomial, table.x), atol=1e-5)
    theirs, ours = (bl.GLM(f"y ~ s(x, {x}={order})", table).fit() for x in ("m", "order"))
    assert_allclose(theirs.predict(), ours.predict())


def test_an_unpenalised_natural_spline_is_ns(table):
    fit = bl.GLM("y ~ s(x, basis='natural', knots=[2, 3.5], penalty=0)", table).fit()
    assert_allclose(fit.predict(), bl.GLM("y ~ ns(x, knots=[2, 3.5])", table).fit().predict())


def test_by_a_factor_gives_each_level_its_own_curve(table):
    term = "s(x, knots=[3], penalty=0{})"
    fit = bl.GLM(f"y ~ arm + {term.format(', by=arm')}", table).fit()
    for _, rows in table.groupby("arm"):
        alone = bl.GLM(f"y ~ {term.format('')}", rows).fit()
        assert_allclose(fit.predict(rows), alone.predict(), atol=1e-7)


def test_by_a_number_gives_a_varying_coefficient(table):
    fit = bl.GLM("y ~ s(x, by=z, knots=[3], penalty=0)", table).fit()
    plain = bl.GLM("y ~ z + bs(x, knots=[3]):z", table).fit()
    assert_allclose(fit.predict(), plain.predict(), atol=1e-7)


def test_beyond_its_range_a_spline_goes_on_along_its_tangent(table):
    fit, end = bl.GLM("y ~ s(x)", table).fit(), table.x.max()
    inside = fit.predict(pd.DataFrame({"x": [end - 1e-6, end]})).to_numpy()
    with pytest.warns(DataWarning, match="outside the fitted range.*straight line"):
        beyond = fit.predict(pd.DataFrame({"x": [end + 1, end + 3]}))
    assert_allclose(beyond, inside[1] + np.diff(inside) / 1e-6 * [1, 3], rtol=1e-4)


def test_beyond_its_range_bs_says_how_to_extrapolate(table):
    with pytest.raises(DataError, match=r"x = 12 lies outside.*extrapolation="):
        bl.GLM("y ~ bs(x, df=4)", table).fit().predict({"x": 12})


def test_heaped_values_still_get_distinct_knots(table):
    heaped = table.assign(x=np.where(table.index < 45, 1.0, table.x))
    assert bl.GLM("y ~ s(x, knots=4)", heaped).fit().converged


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, order=5)", "needs degree=4"),
        ("s(x, order=1, basis='truncated')", "has no order"),
        ("s(x, knot=3)", "Did you mean 'knots'"),
        ("s(x, knots=[9])", "outside the range"),
        ("s(x, knots=2.5)", "whole number"),
        ("s(x, penalty=-1)", "0 or more"),
        ("s(x, basis='cubic')", "'bspline', 'truncated'"),
        ("s(flag)", "at least 3 distinct"),
        ("s(arm)", "must hold numbers"),
        ("s(x) + s(x, knots=3)", "twice"),
    ],
)
def test_a_faulty_spline_says_what_is_wrong(table, term, message):
    with pytest.raises(BayeslongError, match=message):
        bl.GLM(f"y ~ {term}", table)
