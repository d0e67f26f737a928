"""The integrals, their gradient, and the interpolation between tilts."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from scipy.integrate import quad

from bayeslong.engine.linker import link
from bayeslong.models.logconcave.density import log_normaliser, segment
from bayeslong.models.logconcave.tilted import Baseline

KNOTS, HEIGHTS = np.array([-2.0, -0.5, 0.0, 1.0, 3.0]), np.array([-3.0, -0.2, 0.0, 0.0, -4.0])


@pytest.mark.parametrize("fall", [0.0, 1e-12, 1e-3, 0.0999, 0.1001, 1.0, 40.0, 700.0])
def test_segment_against_quadrature(fall):
    mass, first, second = (
        quad(lambda t, k=k: t**k * np.exp(-fall * t), 0, 1, epsabs=0, epsrel=1e-13)[0]
        for k in range(3)
    )
    expected = mass, first / mass, second / mass - (first / mass) ** 2
    assert segment(fall) == pytest.approx(expected, rel=1e-11)


def test_the_operation_equals_a_plain_graph():
    heights, eta = pt.dvectors("heights", "eta")
    ends = heights + eta[:, None] * KNOTS
    plain = pt.log(pt.dot(pt.diff(pt.exp(ends)) / pt.diff(ends), np.diff(KNOTS)))
    both = link([heights, eta], [plain, log_normaliser(KNOTS, heights, eta)])
    np.testing.assert_allclose(*both(HEIGHTS, np.array([-3.0, 0.05, 7.0])), rtol=1e-12)


def test_gradient_including_a_flat_segment():
    def normaliser(heights, eta):
        return log_normaliser(KNOTS, heights, eta)

    point = [HEIGHTS, np.array([-2.0, 0.0, 1.5])]
    verify_grad(normaliser, point, rng=np.random.default_rng(0), mode="FAST_COMPILE")


@pytest.mark.parametrize("heights", [HEIGHTS, 0 * HEIGHTS, 30 * HEIGHTS])
def test_interpolated_moments_equal_the_exact_ones(heights):
    baseline, eta = Baseline(KNOTS, heights), np.random.default_rng(0).standard_t(2, 3000)
    (nodes, tilted), exact = baseline.at_nodes(eta), baseline.tilted(eta)
    assert len(nodes.eta) < 600
    for name in ("normaliser", "mean", "variance", "hats"):
        actual = nodes.spread(getattr(tilted, name))
        np.testing.assert_allclose(actual, getattr(exact, name), atol=1e-10)


def test_steep_tilts_do_not_overflow():
    tilted = Baseline(KNOTS, HEIGHTS).tilted(np.array([-1e6, 1e6]))
    np.testing.assert_allclose(tilted.mean, [-2 + 1e-6, 3 - 1e-6], atol=1e-10)
    median = tilted.quantile(np.full((2, 1), 0.5))
    np.testing.assert_allclose(tilted.cdf(median), 0.5, atol=1e-6)
