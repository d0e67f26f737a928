"""The sparse algebra against dense algebra, and exact gradients against differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import bayeslong as bl
from bayeslong.engine.smoothing import Penalty
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import likelihood
from bayeslong.families.links import LINKS
from bayeslong.families.poisson import Poisson
from bayeslong.families.zeros import ZeroInflated
from bayeslong.random_effects import optimization
from bayeslong.random_effects.cholesky import SparseCholesky
from bayeslong.random_effects.design import GroupingFactor, RandomEffectsDesign
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood

RNG = np.random.default_rng(0)
X = np.c_[np.ones(600), RNG.normal(size=(600, 5))]
A, B = RNG.permutation(np.arange(600) % 150), RNG.permutation(np.arange(600) % 40)
Y = RNG.poisson(np.exp(0.5 + RNG.normal(0, 0.5, 150)[A])) * (RNG.random(600) > 0.2) * 1.0
SCALAR, SLOPES = GroupingFactor(A, 150, X[:, :1]), GroupingFactor(A, 150, X[:, :2], (2,))
DESIGNS = {
    "one": ([SLOPES], False),
    "nested": (
        [
            GroupingFactor(A // 30, 5, X[:, :2], (1, 1)),
            SLOPES,
            GroupingFactor(A // 3, 50, X[:, :1]),
        ],
        False,
    ),
    "crossed": ([GroupingFactor(B, 40, X[:, :1]), SLOPES], True),
    "banded": ([SCALAR, GroupingFactor((A + B % 3) % 140, 140, X[:, :1])], False),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_sparse_factor_equals_dense_algebra(name):
    factors, has_tail = DESIGNS[name]
    random_design, rng = RandomEffectsDesign(factors, 600), np.random.default_rng(1)
    weights, dense = rng.random(600), np.zeros((600, random_design.size))
    np.put_along_axis(dense, random_design.index, random_design.columns, axis=1)
    matrix = np.eye(random_design.size) + dense.T @ (weights[:, None] * dense)
    factor, right = (
        SparseCholesky(random_design.pattern, random_design.columns, -weights),
        dense[:3].T,
    )
    products = dense @ np.linalg.inv(matrix)
    assert bool(random_design.pattern.tail) == has_tail
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    root = np.column_stack([factor.deviation(x) for x in np.eye(len(matrix))])
    assert np.allclose(root @ root.T, np.linalg.inv(matrix))
    assert np.allclose(factor.solve(right), products[:3].T)
    assert np.allclose(
        factor.at_rows()[0][0].T, np.take_along_axis(products, random_design.index, axis=1)
    )


def test_nested_factors_fill_nothing_in():
    rows = np.arange(60_000)
    factors = [GroupingFactor(rows // k, 60_000 // k, np.ones((60_000, 1))) for k in (60, 2, 6)]
    assert len(RandomEffectsDesign(factors, 60_000).pattern.rows) == 3 * 30_000 + 2 * 10_000 + 1_000


@pytest.mark.parametrize(
    "row_likelihood", [ZeroInflated.of(Poisson(), LINKS["log"]), likelihood("gaussian")]
)
@pytest.mark.parametrize(
    ("factors", "options"),
    [
        ([SCALAR], {"quadrature": 3}),
        (DESIGNS["crossed"][0], {}),
        ([SLOPES], {"restricted": True, "penalties": [Penalty(np.arange(3, 6), None)]}),
        ([], {"restricted": True, "penalties": [Penalty(np.arange(3, 6), None)]}),
    ],
)
@pytest.mark.parametrize("elsewhere", [False, True])
def test_gradient_is_exact(row_likelihood, factors, options, elsewhere):
    if elsewhere:  # quadrature's one effect moves to the other part, and otherwise that gains some
        other = row_likelihood.parts[1]
        factors = [] if "quadrature" in options else factors
        slopes = GroupingFactor(A, 150, X[:, :3], (1, 2), ("mean", other, other))
        factors = [replace(SCALAR, parts=(other,))] if not factors else [*factors[:-1], slopes]
    matrices = {"mean": X, "dispersion": X[:, :2], "zero": X[:, :2]}
    sample = ModelArrays(Y, 1.0, 1.0 + (B % 2), matrices, dict.fromkeys(matrices, 0.0))
    marginal = MarginalLikelihood(
        row_likelihood, sample, RandomEffectsDesign(factors, 600), **options
    )
    parts = {"mean": np.r_[0.5, np.zeros(5)], "dispersion": [0.5, 0.0], "zero": [-1.5, 0.0]}
    point = optimization.cold_start(marginal, parts) / 2 + 0.02 * np.cos(np.arange(marginal.size))
    steps = 1e-5 * np.eye(marginal.size)
    slopes = [(marginal(point + h).value - marginal(point - h).value) / 2e-5 for h in steps]
    assert marginal(point).gradient == pytest.approx(slopes, rel=1e-5, abs=1e-5)


def test_crossed_linear_model_equals_the_multivariate_normal(frame):
    fit = bl.GLMM("y ~ x + (x | person) + (1 | rater)", frame).fit()
    z, same = np.c_[np.ones(240), frame.x], lambda g: np.equal.outer(*[frame[g].to_numpy()] * 2)
    cov = z @ fit.cov_effects("person").to_numpy() @ z.T * same("person")
    cov += fit.params["sd~rater|Intercept"] ** 2 * same("rater") + fit.sigma**2 * np.eye(240)
    assert fit.llf == pytest.approx(
        stats.multivariate_normal(z @ fit.params[:2], cov).logpdf(frame.y)
    )
    assert np.allclose(fit.cov_params().iloc[:2, :2], np.linalg.inv(z.T @ np.linalg.solve(cov, z)))


def test_quadrature_and_best_predictor_equal_the_integrals(frame):
    frame = frame[frame.site < 5]
    model = bl.GLMM("count ~ x + (1 | site)", frame, family="poisson")
    fit = model.fit(quadrature=30)
    intercept, slope, sd = fit.params
    grid, totals, means = np.linspace(-4, 4, 2001), [], []
    for _, rows in frame.groupby("site"):
        rates = np.exp(intercept + slope * rows.x.to_numpy() + grid[:, None])
        mass = stats.poisson.pmf(rows["count"], rates).prod(axis=1) * stats.norm.pdf(grid, 0, sd)
        totals.append(integrate.simpson(mass, x=grid))
        means.append(integrate.simpson(grid * mass, x=grid) / totals[-1])
    assert fit.llf == pytest.approx(np.log(totals).sum(), abs=1e-8)
    assert model.loglike(fit.params, quadrature=30) == pytest.approx(fit.llf, abs=1e-8)
    assert fit.random_effects(predictor="best")["Intercept"].tolist() == pytest.approx(means)
