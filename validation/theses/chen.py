"""The simulation tables of Chen (2010): the log-concave GLM, and the single-index mixed model."""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

import bayeslong as bl
from validation.harness import Mean, PooledPower, Rejection
from validation.theses.table import Measure, Table

_COVARIATES = ["x1", "x2", "x3"]
_DIRECTION = [f"index~{name}" for name in _COVARIATES]
_GROUP_SD = "sd~group|Intercept"
_SLOPES = {"sine": np.full(3, 3**-0.5), "linear": np.array([0.8, -0.5, 0.4])}


def _line(data, model, formula="y ~ x"):
    return (bl.LogConcaveGLM if model == "log-concave" else bl.GLM)(formula, data).fit()


def _likelihoods(data, model="log-concave"):
    full, null = (_line(data, model, formula).llf for formula in ("y ~ x", "y ~ 1"))
    return {"full": full, "null": null, "ratio": 2 * (full - null)}


def _ratio_test(data, model, slope):
    """The test; and for a critical value, its statistic on the same errors without the slope."""

    def test(rows):
        return bl.anova(_line(rows, model, "y ~ 1"), _line(rows, model))

    result = test(data)
    null = test(data.assign(y=data["y"] - slope * data["x"])) if slope else result
    return {"test": result, "statistic": result.statistic, "refit: 0": null.statistic}


def _mixed(data, model):
    splines = (f"s({x}, basis='truncated', knots=10, degree=2)" for x in _COVARIATES)
    kind, terms = {
        "linear": (bl.GLMM, " + ".join(_COVARIATES)),
        "additive": (bl.GLMM, " + ".join(splines)),
        "single-index": (bl.SingleIndexModel, f"index({', '.join(_COVARIATES)})"),
    }[model]
    return kind(f"y ~ {terms} + (1 | group)", data, family="poisson")


def _estimates(data, model, *, shape):
    """The slopes and the groups' variance. A direction is given the true slopes' length."""
    fit, slopes = _mixed(data, model).fit(), _SLOPES[shape]
    names, length = (_COVARIATES, 1) if model == "linear" else (_DIRECTION, np.linalg.norm(slopes))
    sd = fit.params[_GROUP_SD]
    values = np.append(length * fit.params[names], sd**2)
    errors = np.append(length * fit.bse[names], 2 * sd * fit.bse[_GROUP_SD])
    columns = {"mean": values, "se": errors, "mse": (values - np.append(slopes, 0.5)) ** 2}
    return {
        f"{kind}-{symbol}": value
        for kind, column in columns.items()
        for symbol, value in zip(_SYMBOLS, column, strict=True)
    }


def _deviance(data, model):
    mean = data["true_mean"] if model == "true" else _mixed(data, model).fit().predict()
    return {"deviance": 2 * special.kl_div(data["y"].to_numpy(), np.asarray(mean)).sum()}


def _same_covariates(rng):
    data = bl.simulate.sine_bump(group_variance=0, random_seed=0)
    effects = rng.normal(scale=np.sqrt(0.5), size=12)[data["group"] - 1]
    return data.assign(y=rng.poisson(data["true_mean"] * np.exp(effects)))


def _covariances(data):
    fit = _mixed(data, "single-index").fit(cov_type="robust")
    error = fit.params[_DIRECTION].to_numpy() - _SLOPES["sine"]
    matrices = {
        "sample": np.outer(error, error),
        "sandwich": fit.cov_params().loc[_DIRECTION, _DIRECTION].to_numpy(),
    }
    return {f"{kind}-{j}{k}": x[j - 1, k - 1] for kind, x in matrices.items() for j, k in _PAIRS}


def _means(labels):
    return {key: Measure(label, Mean(key)) for key, label in labels.items()}


_SYMBOLS = ("β₁", "β₂", "β₃", "θ")
_PAIRS = list(combinations_with_replacement((1, 2, 3), 2))
_SUMMARIES = {"mean": "Mean", "se": "Mean standard error", "mse": "Mean squared error"}

_table = partial(Table, printed_replicates=1000)
_estimate_table = partial(
    _table,
    measures=_means(
        {f"{key}-{x}": f"{label} of {x}" for key, label in _SUMMARIES.items() for x in _SYMBOLS}
    ),
    representative=[{"measure": f"{key}-{x}"} for key in _SUMMARIES for x in ("β₁", "θ")],
    replicates=100,
)
_deviance_table = partial(
    _table, analyze=_deviance, measures=_means({"deviance": "Mean deviance"}), smoke=False
)

TABLES = [
    _table(
        "chen-2.2",
        "Log-likelihoods of the log-concave model",
        design="""There are 40 rows of y = 2x + error, with x uniform on (−2, 2). The errors are
        normal, and we read the thesis' N(0, 1.5) as giving their SD, the scale.""",
        generate=bl.simulate.log_concave,
        analyze=_likelihoods,
        measures=_means(
            {
                "full": "Mean log-likelihood",
                "null": "The same without x",
                "ratio": "Mean likelihood ratio",
            }
        ),
        representative=[{"scale": 1}, {"scale": 1.5}],
        replicates=150,
        reason="""The thesis keeps the full model's density when it drops x, which lowers that
        likelihood and inflates the ratio. We estimate the density again. The first printed figure
        lies above the mean of the global maxima, so no fit of this design could give it.""",
    ),
    _table(
        "chen-2.3",
        "Level and power of the likelihood ratio",
        design="""The design is that of Table 2.2, with the given slope and a scale of 1. The level
        is that of the chi-square test at 5%. As in the thesis, the power uses a simulated critical
        value, from the same data sets without their slope.""",
        generate=bl.simulate.log_concave,
        analyze=_ratio_test,
        measures={
            "level": Measure("% rejected", Rejection("test"), 100),
            "power": Measure("% above the critical value", PooledPower("statistic"), 100),
        },
        representative=[{"model": "log-concave", "slope": slope} for slope in (0, 0.5)],
        replicates=400,
    ),
    _table(
        "chen-2.4",
        "Log-likelihoods under gamma errors",
        design="""The design is that of Table 2.2, with gamma errors of shape 2. The table's third
        figure, for a gamma regression, cannot be run, because this design gives negative
        responses.""",
        generate=partial(bl.simulate.log_concave, errors="gamma"),
        analyze=lambda data, model: {"full": _line(data, model).llf},
        measures=_means({"full": "Mean log-likelihood"}) | {"gamma": Measure("Gamma GLM", None)},
        replicates=200,
    ),
    _estimate_table(
        "chen-3.1",
        "Estimates under a sine bump",
        design="""There are 12 groups of 200 Poisson counts. The log mean is half a sine wave of an
        index of three uniform covariates, whose coefficients β are each 0.577, plus a group effect
        of variance θ = 0.5. We fit by Laplace's approximation, where the thesis uses penalised
        quasi-likelihood.""",
        generate=bl.simulate.sine_bump,
        analyze=partial(_estimates, shape="sine"),
        reason="""The printed θ is near 0.25, which suggests that the thesis drew its effects with
        an SD of 0.5, not a variance. That would change the counts, and so the standard errors. Our
        single-index estimates are nearer the truth than the printed ones. The bump is symmetric, so
        the linear slopes should average zero, as ours do.""",
    ),
    _deviance_table(
        "chen-3.2",
        "Deviances under a sine bump",
        design="""The design is that of Table 3.1. The additive model has a quadratic spline with 10
        knots for each covariate. A deviance is given the predicted group effects, and that of the
        true model uses the means that generated the counts.""",
        generate=bl.simulate.sine_bump,
        replicates=40,
        smoke=True,
        reason="""The ranking reproduces. The additive model's excess deviance grows with the
        counts, and ours are larger if the thesis' group effects had an SD of 0.5, as Table 3.1
        suggests.""",
    ),
    _table(
        "chen-3.3",
        "The sandwich covariance of the index",
        design="""The design is that of Table 3.1, with the covariates held fixed. Our sample
        covariance is taken about the true coefficients.""",
        generate=_same_covariates,
        analyze=_covariances,
        measures=_means(
            {
                f"{kind}-{j}{k}": f"{kind.title()} covariance of {_SYMBOLS[j - 1]} and "
                f"{_SYMBOLS[k - 1]}"
                for kind in ("sample", "sandwich")
                for j, k in _PAIRS
            }
        ),
        printed_replicates=200,
        representative=[
            {"measure": f"{kind}-{pair}"} for kind in ("sample", "sandwich") for pair in (11, 12)
        ],
        replicates=100,
        smoke=False,
        reason="""The index has unit length, so with three equal coefficients each row of its
        covariance matrix must sum to about zero. Ours do. Neither printed matrix does, and the
        printed sandwich ignores the constraint. The printed sample variance is also far above the
        mean squared error in Table 3.1, for the same design.""",
    ),
    _estimate_table(
        "chen-3.4",
        "Estimates under a linear model",
        design="""The design is that of Table 3.1, but the log mean is linear, with the slopes 0.8,
        −0.5 and 0.4. The index has unit length, so we multiply it by the length of those
        slopes.""",
        generate=partial(bl.simulate.sine_bump, shape="linear"),
        analyze=partial(_estimates, shape="linear"),
        smoke=False,
        reason="""The printed θ again suggests an SD of 0.5. The printed index does not have unit
        length, and the thesis does not say how it was scaled. The smaller standard error of its
        linear fit suggests larger counts than the stated design gives.""",
    ),
    _deviance_table(
        "chen-3.5",
        "Deviances under a linear model",
        design="The data are those of Table 3.4, and the models are those of Table 3.2.",
        generate=partial(bl.simulate.sine_bump, shape="linear"),
        replicates=40,
        reason="""The ranking of the two fits reproduces, but every printed deviance is lower, even
        that of the true means, which involves no fit. So the thesis' counts did not come from the
        design as stated; larger counts would give a lower deviance.""",
    ),
    _deviance_table(
        "chen-3.6",
        "Deviances under an additive model",
        design="""The models are those of Table 3.2. The log mean is linear in one covariate, and
        adds a mixture of beta densities in each of the other two.""",
        generate=partial(bl.simulate.sine_bump, shape="additive"),
        replicates=12,
        reason="""This table does not reproduce. The stated design has mean counts near 140, so the
        printed deviances of the single-index and linear fits cannot come from it. With such counts,
        ten knots are also too few for the sharp peaks of the additive mean. With 20 knots, two data
        sets gave deviances of 2477 and 2389. With ten, `check()` reports that the spline basis is
        too small.""",
    ),
]
