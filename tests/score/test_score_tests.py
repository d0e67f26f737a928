import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayeslong as bl
from bayeslong.errors import BoundaryWarning, EstimationError, InferenceWarning, OptionError
from bayeslong.families.likelihood import likelihood
from bayeslong.gof.score.first_order import FirstOrderMixture
from bayeslong.gof.score.information import row_information
from tests.support import data

gof = bl.gof


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(3)
    x, m = rng.normal(size=80), rng.integers(2, 9, 80)
    kept = rng.random(80) > special.expit(-1 + 0.5 * x)
    counts = rng.poisson(rng.gamma(2, np.exp(0.7 + 0.3 * x) / 2))
    p = special.expit(0.4 * x)
    successes = rng.binomial(m, rng.beta(3 * p, 3 * (1 - p)))
    return pd.DataFrame({"x": x, "m": m, "y": counts * kept, "s": successes * kept})


def poisson(y, **options):
    return bl.GLM("y ~ 1", pd.DataFrame({"y": y}), family="poisson", **options).fit()


def dense_z(log_pmf, point, y, support):
    """The score z of the last parameter, from SciPy's probabilities and finite differences."""
    steps = 1e-5 * np.eye(len(point))
    scores = np.array([log_pmf(point + h, support) - log_pmf(point - h, support) for h in steps])
    scores /= 2e-5
    mass = np.exp(log_pmf(point, support))
    scores = np.where(mass > 0, scores, 0.0)
    inverse = np.linalg.inv(np.einsum("aik,bik,ik->ab", scores, scores, mass))
    total = scores[:, np.arange(len(y)), y].sum(axis=1)
    return (inverse @ total)[-1] / np.sqrt(inverse[-1, -1])


def with_zeros(pmf, omega, y):
    return np.log((1 - omega) * pmf + omega * (y == 0))


def test_zero_inflation_given_a_dispersion_formula_matches_dense_algebra(frame):
    fit = bl.GLM("s ~ x", frame, family="beta_binomial", trials="m", dispersion="~ x").fit()
    x, m = frame[["x"]].to_numpy(), frame[["m"]].to_numpy()

    def log_pmf(t, y):
        p, theta = special.expit(t[0] + t[1] * x), np.exp(t[2] + t[3] * x)
        return with_zeros(stats.betabinom.pmf(y, m, p / theta, (1 - p) / theta), t[4], y)

    with np.errstate(all="ignore"):
        wanted = dense_z(log_pmf, np.r_[fit.params, 0.0], frame["s"], np.arange(9))
    assert gof.zero_inflation(fit).statistic == pytest.approx(wanted, rel=1e-6)


def test_dispersion_given_a_zero_formula_matches_dense_algebra(frame):
    fit = bl.GLM("y ~ x", frame, family="poisson", zero_inflation="~ x").fit()
    x = frame[["x"]].to_numpy()

    def log_pmf(t, y):
        mu = np.exp(t[0] + t[1] * x)
        pmf = stats.poisson.pmf(y, mu) * np.exp(t[4] * ((y - mu) ** 2 - y) / 2)
        return with_zeros(pmf, special.expit(t[2] + t[3] * x), y)

    wanted = dense_z(log_pmf, np.r_[fit.params, 0.0], frame["y"], np.arange(70))
    assert gof.overdispersion(fit).statistic == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("family", "trials", "mu", "d"),
    [
        ("negative_binomial", 1, 1e-3, 0.0),
        ("negative_binomial", 1, 1e5, 0.0),
        ("negative_binomial", 1, 3.0, 20.0),
        ("negative_binomial", 1, 900.0, 0.008),
        ("negative_binomial", 1, 2000.0, 2.0),
        ("beta_binomial", 100_000, 0.3, 0.0),
        ("beta_binomial", 5000, 0.02, 0.003),
        ("beta_binomial", 5000, 0.9, 4.0),
        ("beta_binomial", 257, 0.5, 0.5),
    ],
)
def test_information_equals_the_sum_over_every_count(family, trials, mu, d):
    actual = likelihood(family)
    eta = actual.link.apply(np.array([mu]))
    y = np.arange(trials + 1 if trials > 1 else 200_000.0)
    wanted = [(), ("mean",), ("d",)]
    logp, *scores = actual.natural_density.derivatives(wanted, y=y, trials=trials, mean=eta, d=d)
    exact = (scores * np.exp(logp)) @ np.transpose(scores)
    a, b, c = (x[0] for x in row_information(actual, trials, eta, d).values())
    assert [a, c] == pytest.approx(np.diag(exact), rel=1e-7)
    assert b == pytest.approx(exact[0, 1], abs=1e-7 * np.sqrt(a * c))


def test_tabulated_information_equals_that_of_single_rows():
    actual, eta = likelihood("beta_binomial"), np.random.default_rng(0).normal(size=4000)
    many, few = (row_information(actual, 12.0, x, 0.3) for x in (eta, eta[:40]))
    for pair, values in few.items():
        assert many[pair][:40] == pytest.approx(values, rel=1e-7, abs=1e-9)


def test_large_counts_and_covariates_give_deans_statistic():
    rng = np.random.default_rng(1)
    x = rng.uniform(1e6, 9e6, 3000)
    y = rng.poisson(np.exp(11 + x / 1e7))
    fit = bl.GLM("y ~ x", pd.DataFrame({"x": x, "y": y}), family="poisson").fit()
    mu = fit.predict().to_numpy()
    wanted = ((y - mu) ** 2 - y).sum() / np.sqrt(2 * mu @ mu)
    assert gof.overdispersion(fit).statistic == pytest.approx(wanted, abs=1e-6)
    with pytest.warns(InferenceWarning, match="bootstrap"):
        assert gof.zero_inflation(fit).statistic == pytest.approx(0, abs=1e-9)


def test_a_zero_whose_probability_underflows_is_decisive():
    fit = poisson([0, *[3000] * 30])
    with pytest.warns(InferenceWarning):
        tests = gof.zero_inflation(fit), gof.overdispersion_and_zero_inflation(fit)
    assert [test.pvalue for test in tests] == [0, 0]


def test_weights_are_repeated_rows():
    rows = data("dmft")
    table = rows.value_counts("dmft").rename("n").reset_index()
    weighted = bl.GLM("dmft ~ 1", table, family="poisson", weights="n").fit()
    assert gof.overdispersion_and_zero_inflation(weighted).statistic == pytest.approx(890.1675367)
    assert gof.zero_inflation(weighted, first_order=True).chi2 == pytest.approx(31.017544)
    assert gof.overdispersion(weighted, replicates=19, random_seed=0).pvalue == 1 / 20


def test_tails_and_wording():
    fit = poisson([1, 2, 2, 3] * 20)
    upper, lower, both = (
        gof.overdispersion(fit, alternative=x) for x in ("greater", "less", "two-sided")
    )
    assert upper.pvalue == pytest.approx(stats.norm.sf(upper.statistic))
    assert lower.pvalue == pytest.approx(1 - upper.pvalue)
    assert both.pvalue == pytest.approx(stats.chi2.sf(upper.statistic**2, 1))
    assert "No evidence of over-dispersion" in repr(upper)
    assert "under-dispersion" in repr(upper)
    assert "zero deflation" in repr(gof.zero_inflation(fit))


def test_a_null_on_its_boundary_is_flagged():
    with pytest.warns(BoundaryWarning):
        fit = poisson([1, 2, 2, 3] * 10, zero_inflation="~ 1")
    test = gof.overdispersion(fit)
    assert test.boundary == ["zero~Intercept"]
    assert "on its boundary" in " ".join(test.notes)


def test_the_bootstrap_agrees_with_the_normal_tail_and_repeats():
    fit = poisson(np.random.default_rng(5).poisson(1.5, 300))
    test = gof.zero_inflation(fit, replicates=299, random_seed=1)
    assert test.pvalue == pytest.approx(test.pvalue_asymptotic, abs=0.09)
    assert (test.replicates, test.failed) == (299, 0)
    again = [gof.overdispersion_and_zero_inflation(fit, replicates=19, random_seed=2) for _ in "ab"]
    assert again[0].pvalue == again[1].pvalue


def test_the_first_order_bootstrap_draws_from_the_mixture():
    fit = bl.GLM("dmft ~ 1", data("dmft"), family="poisson").fit()
    null, rng = FirstOrderMixture.of(fit.model, fit.estimate), np.random.default_rng(0)
    drawn = np.concatenate([null.draw(rng) for _ in range(300)]).astype(int)
    mu, y = np.exp(null.params["Intercept"]), np.arange(8)
    wanted = stats.poisson.pmf(y, mu) * (1 + null.tau * ((y - mu) ** 2 - mu) / 2)
    assert np.bincount(drawn)[:8] / len(drawn) == pytest.approx(wanted, abs=0.003)
    assert gof.zero_inflation(fit, first_order=True, replicates=9, random_seed=0).pvalue == 0.1


def test_tests_that_the_data_cannot_identify(frame):
    def binomial(trials):
        rows = frame.assign(s=frame["s"].clip(upper=trials), m=trials)
        return bl.GLM("s ~ 1", rows, family="binomial", trials="m").fit()

    with pytest.raises(EstimationError, match="one trial"):
        gof.overdispersion(binomial(1))
    with pytest.raises(EstimationError, match=r"cannot identify.*1 trial"):
        gof.zero_inflation(binomial(1))
    with pytest.raises(EstimationError, match=r"cannot identify.*2 trials"):
        gof.overdispersion_and_zero_inflation(binomial(2))


def test_fits_that_are_no_null(frame):
    dispersed = bl.GLM("y ~ x", frame, family="negative_binomial")
    with pytest.raises(OptionError, match=r"already has over-dispersion.*family='poisson'"):
        gof.overdispersion(dispersed.fit())
    with pytest.raises(OptionError, match=r"fit\(\) first"):
        gof.zero_inflation(dispersed)
    with pytest.raises(OptionError, match="counts and proportions"):
        gof.zero_inflation(bl.GLM("y ~ x", frame).fit())
    with pytest.raises(OptionError, match="alternative"):
        gof.zero_inflation(dispersed.fit(), alternative="upper")


def test_a_zero_part_that_vanishes_in_one_group_is_kept_in_the_other():
    groups = {"a": [0, 1, 1, 2, 2, 3, 4] * 9, "b": [0, 0, 0, 1, 2, 3, 3, 4, 7] * 9}
    rows = pd.concat([pd.DataFrame({"g": key, "y": y}) for key, y in groups.items()])
    rows.loc[(rows["g"] == "a") & (rows["y"] == 0), "y"] = 1
    with pytest.warns(BoundaryWarning):
        fit = bl.GLM("y ~ g", rows, family="poisson", zero_inflation="~ g").fit()
    b = rows[["g"]].to_numpy() == "b"

    def log_pmf(t, y):
        mu = np.exp(t[0] + t[1] * b)
        pmf = stats.poisson.pmf(y, mu) * np.exp(t[3] * ((y - mu) ** 2 - y) / 2)
        return with_zeros(pmf, b * special.expit(t[2]), y)

    point = np.r_[fit.params[:2], fit.params[2:].sum(), 0.0]
    wanted = dense_z(log_pmf, point, rows["y"], np.arange(40))
    assert gof.overdispersion(fit).statistic == pytest.approx(wanted, rel=1e-4)
