"""The single-index model on the designs of Chen (2010, section 3.5)."""

import numpy as np
from scipy import special

import bayeslong as bl
from validation._outcomes import INTERVAL_REFITS, RESAMPLED, covered, interval, refits
from validation.harness import (
    Case,
    Coverage,
    Covers,
    Level,
    Mean,
    Near,
    PooledLevel,
    PooledPower,
    Power,
    Share,
    Spread,
)

FORMULA = "y ~ index(x1, x2, x3) + (1 | group)"
NAMES = ["index~x1", "index~x2", "index~x3"]
TRUE = 1 / np.sqrt(3)
ONE_GROUP = {"groups": 1, "size": 400, "group_variance": 0.0}
SMOOTHED = "the curve is smoothed almost to a parabola"
ROUGH = "it warns, and names the bootstrap"


def _fit(data, **options):
    return bl.SingleIndexModel(FORMULA, data, family="poisson").fit(**options)


def whole(data):
    fit, y, mean = _fit(data), data["y"], data["true_mean"]
    return {
        "fit": fit,
        "standard error": fit.bse[NAMES].mean(),
        "direction within 3 degrees": fit.direction.sum() * TRUE > np.cos(np.radians(3)),
        "group variance": fit.params["sd~group|Intercept"] ** 2,
        "deviance": fit.deviance,
        "deviance of the true means": 2 * special.kl_div(y, mean).sum(),
        "Wald, true x1 and x2": fit.test(dict.fromkeys(NAMES[:2], TRUE)),
        "Wald, x1 = 0.55": fit.test({NAMES[0]: 0.55}),
        "check": fit.check(),
    }


def robust(data):
    fit = _fit(data, cov_type="robust")
    return {"sandwich": fit, "check": fit.check()}


def checks(data):
    return _fit(data).check()


def bootstrap(data, random_seed):
    fit = _one_group(data).fit()
    return fit.conf_int(method="bootstrap", names="index", **refits(random_seed, INTERVAL_REFITS))


def _one_group(data, **options):
    return bl.SingleIndexModel("y ~ index(x1, x2, x3)", data, family="poisson", **options)


def _band_coverage(fit, data, **options):
    """The true curve is taken at the same standard distances along the true index."""
    true_index, steps = data[["x1", "x2", "x3"]].sum(axis=1).sort_values(), np.linspace(-2, 2, 21)
    curve = np.log(data["true_mean"])[true_index.index]
    x, true_x = (t.mean() + t.std() * steps for t in (fit.index_values(), true_index))
    return covered(fit.spline(x=x, **options), np.interp(true_x, true_index, curve - curve.mean()))


def wald_bands(data):
    rough = bl.SingleIndexModel("y ~ index(x1, x2, x3, penalty=1)", data, family="poisson")
    fits = {"estimated penalty": _one_group(data).fit(), "light penalty": rough.fit()}
    return {name: _band_coverage(fit, data) for name, fit in fits.items()}


def bootstrap_band(data, random_seed):
    options = refits(random_seed, INTERVAL_REFITS)
    return {
        "bootstrap": _band_coverage(_one_group(data).fit(), data, method="bootstrap", **options)
    }


def _deviance(fit):
    test = fit.deviance_test()
    return {"deviance": test, "deviance warns": bool(test.notes)}


def _against(formula, data, random_seed):
    smaller, fit = bl.GLM(formula, data, family="poisson").fit(), _one_group(data).fit(method="ml")
    resampled = bl.anova(smaller, fit, **refits(random_seed, 1))
    return {
        "lr": bl.anova(smaller, fit),
        "bootstrap": resampled.statistic,
        "refit": dict(enumerate(resampled.null_distribution)),
        **_deviance(fit),
    }


def against_linear(data, random_seed):
    return _against("y ~ x1 + x2 + x3", data, random_seed)


def against_constant(data, random_seed):
    counts = np.random.default_rng(random_seed).poisson(30, len(data))
    return _against("y ~ 1", data.assign(y=counts), random_seed)


def large_counts(data, random_seed):
    counts = np.random.default_rng(random_seed).poisson(10 * data["true_mean"])
    return _deviance(_one_group(data.assign(y=counts)).fit())


def inflated(data, random_seed):
    at_risk = np.random.default_rng(random_seed).random(len(data)) > special.expit(-1)
    fit = _one_group(data.assign(y=data["y"] * at_risk), zero_inflation="~ 1").fit()
    return {
        "direction": interval(fit, NAMES[0], TRUE),
        "zero part": interval(fit, "zero~Intercept", -1.0),
        "check": fit.check(),
    }


CASES = [
    Case(
        "Sine bump, 12 groups of 200",
        bl.simulate.sine_bump,
        whole,
        [
            Mean("direction within 3 degrees", reference=1, within=(0.99, 1)),
            *(Coverage(f"fit: {name}", reference=Near(0.957, 0.05)) for name in NAMES),
            *(Spread(f"fit: {name}", reference=Near(0.0121, 0.003)) for name in NAMES),
            Mean("standard error", reference=Near(0.0122, 0.001)),
            Mean("group variance", reference=Near(0.505, 0.07)),
            Mean("deviance", reference=Near(2523.4, 30)),
            Mean("deviance of the true means", reference=Near(2542.3, 30)),
            Level("Wald, true x1 and x2"),
            Power("Wald, x1 = 0.55"),
            Level("check: one index"),
            Level("check: over-dispersion"),
        ],
    ),
    Case(
        "Sine bump, 12 groups of 50, over-dispersed (c = 0.1)",
        bl.simulate.sine_bump,
        robust,
        [Coverage("sandwich: index~x1"), Power("check: over-dispersion")],
        setting={"size": 50, "dispersion": 0.1},
    ),
    Case(
        "Additive mean, 12 groups of 20",
        bl.simulate.sine_bump,
        checks,
        [Power("one index")],
        setting={"size": 20, "shape": "additive"},
        smoke=1,
    ),
    Case(
        "Sine bump, 400 rows, bootstrap",
        bl.simulate.sine_bump,
        bootstrap,
        [Coverage(name) for name in NAMES],
        setting=ONE_GROUP,
        replicates=RESAMPLED,
        smoke=1,
    ),
    Case(
        "Sine bump, 400 rows, Wald bands",
        bl.simulate.sine_bump,
        wald_bands,
        [Covers("estimated penalty", known=SMOOTHED), Covers("light penalty")],
        ONE_GROUP,
        replicates=100,
        smoke=1,
    ),
    Case(
        "Sine bump, 400 rows, bands of the curve",
        bl.simulate.sine_bump,
        bootstrap_band,
        [Covers("bootstrap", known=SMOOTHED)],
        ONE_GROUP,
        replicates=20,
        smoke=0,
    ),
    Case(
        "Against the GLM, linear mean, 400 rows",
        bl.simulate.sine_bump,
        against_linear,
        [
            Level("lr", known=ROUGH),
            PooledLevel("bootstrap"),
            Level("deviance", known="it warns of small counts"),
            Share("deviance warns"),
        ],
        ONE_GROUP | {"shape": "linear"},
        replicates=700,
        smoke=1,
    ),
    Case(
        "Against the GLM, sine mean, 100 rows",
        bl.simulate.sine_bump,
        against_linear,
        [Power("lr"), PooledPower("bootstrap")],
        ONE_GROUP | {"size": 100},
        replicates=40,
        smoke=1,
    ),
    Case(
        "Against a constant, no effect, 200 rows",
        bl.simulate.sine_bump,
        against_constant,
        [Level("lr", known=ROUGH), PooledLevel("bootstrap")],
        ONE_GROUP | {"size": 200},
        replicates=100,
        smoke=0,
    ),
    Case(
        "Counts ten times as large, 200 rows",
        bl.simulate.sine_bump,
        large_counts,
        [Level("deviance"), Share("deviance warns")],
        ONE_GROUP | {"size": 200},
        replicates=200,
        smoke=1,
    ),
    Case(
        "27% structural zeros, 400 rows",
        bl.simulate.sine_bump,
        inflated,
        [Coverage("direction"), Coverage("zero part"), Level("check: over-dispersion")],
        ONE_GROUP,
        replicates=100,
        smoke=0,
    ),
]
