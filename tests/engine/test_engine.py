"""The linker against PyTensor's own evaluation, and the optimisers against known answers."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, special

from bayeslong.engine.linker import link
from bayeslong.engine.newton import Evaluation, maximize
from bayeslong.engine.pointwise import BLOCK, Pointwise
from bayeslong.engine.rewriting import substituted
from bayeslong.engine.smoothing import Penalty, smooth_fit
from bayeslong.engine.tape import Tape

GRAPHS = {
    "elementwise": lambda x, m: pt.softplus(x) * pt.sigmoid(-x) + pt.log1mexp(-pt.abs(x)) / 3,
    "special": lambda x, m: pt.gammaln(x**2 + 0.1) + pt.psi(x**2 + 2) + pt.erfc(x),
    "switch": lambda x, m: pt.switch(x > 0, pt.log(pt.abs(x)), pt.clip(x, -0.5, 0.5) * 0.1),
    "products": lambda x, m: (m @ x)[:, None] * m.T.sum(axis=1) + pt.zeros((4, 3)),
    "indexing": lambda x, m: pt.inc_subtensor(pt.zeros(2)[[0, 1, 0]], x**2) * m[[3, 3], 1:].max(),
    "setting": lambda x, m: pt.set_subtensor(m[1:3, 0], x[:2]) + pt.set_subtensor(x[[2, 0]], x[1]),
    "spreading": lambda x, m: x[[0, 0, 2, 1, 0]] * pt.inc_subtensor(m[[1, 1]], x).sum() + x[-1],
    "masking": lambda x, m: x * pt.ones_like(m[m > 0]).sum() + x[x > 0].shape[0],
    "joining": lambda x, m: pt.logsumexp(pt.concatenate([pt.cumsum(x), m.ravel()])) * pt.log(2),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_linked_values_and_gradients_equal_pytensor_s(name):
    x, m, rng = pt.dvector("x"), pt.dmatrix("m"), np.random.default_rng(0)
    value = GRAPHS[name](x, m)
    outputs = [value, pytensor.grad((value**2).sum(), x)]
    values = rng.normal(size=3), rng.normal(size=(4, 3))
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        theirs = pytensor.function([x, m], outputs, on_unused_input="ignore")
    point = pt.dvector()
    flat = substituted(outputs, {x: point[:3], m: point[3:].reshape((4, 3))})
    taped = Tape(point, flat, np.ones(15))(np.concatenate(values, axis=None))
    for results in (link([x, m], outputs)(*values), taped):
        for ours, expected in zip(results, theirs(*values), strict=True):
            np.testing.assert_allclose(ours, expected, rtol=1e-7, strict=True)


def test_pointwise_derivatives_over_several_blocks():
    x = np.geomspace(0.01, 500, 2 * BLOCK + 7)
    density = Pointwise(lambda a, x: a * pt.gammaln(x), ("a", "x"))
    slope, second = density.derivatives([("x",), ("x", "x")], a=2.0, x=x)
    np.testing.assert_allclose(slope, 2 * special.digamma(x), atol=1e-12)
    np.testing.assert_allclose(second, 2 * special.polygamma(1, x), rtol=1e-12)


def rosenbrock(x):
    return Evaluation(-optimize.rosen(x), -optimize.rosen_der(x), lambda: optimize.rosen_hess(x))


@pytest.mark.parametrize("secant_below", [0.0, np.inf])
def test_newton_climbs_a_curved_ridge(secant_below):
    maximum = maximize(rosenbrock, np.array([-1.2, 1.0]), secant_below=secant_below)
    assert maximum.converged
    np.testing.assert_allclose(maximum.point, 1.0, atol=1e-5)


def test_newton_never_presents_its_start_or_a_saddle_as_a_fit():
    broken = maximize(lambda x: Evaluation(0.0, x * np.nan, lambda: np.eye(1)), np.zeros(1))
    second_derivatives = np.array([1.0, -1.0])
    saddle = maximize(
        lambda x: Evaluation(
            -second_derivatives @ x**2 / 2,
            -second_derivatives * x,
            lambda: np.diag(second_derivatives),
        ),
        np.zeros(2),
    )
    stopped = maximize(rosenbrock, np.array([-1.2, 1.0]), max_iterations=2)
    assert [maximum.converged for maximum in (broken, saddle, stopped)] == [False] * 3


def test_the_smoothing_weight_is_that_of_the_marginal_likelihood():
    y = np.random.default_rng(0).normal(0, 2, 40)  # y ~ N(b, 1), so var b is mean(y^2) - 1

    def objective(b):
        return Evaluation(-np.sum((y - b) ** 2) / 2, y - b, lambda: np.eye(40))

    actual = smooth_fit(objective, np.zeros(40), [Penalty(np.arange(40), None)])
    assert actual.weights[0] == pytest.approx(1 / (np.mean(y**2) - 1), rel=1e-3)
