"""Mamun's (2019) chapters 3 and 4: joint models of the mean, the variance and the correlation."""

from functools import partial

import numpy as np

import bayeslong as bl
from validation.harness import Bias, Mean, Spread
from validation.theses.table import Measure, Table

_PANEL = {"subject": "subject", "time": "time", "correlation": "~ lag"}


def _spline(knots, by=None):
    return f"s(time, knots={knots}, penalty=0" + (f", by={by})" if by else ")")


def _rows(random_seed, model, errors="normal"):
    curves = ("none", "mean", "both")[model - 1]
    return bl.simulate.joint(curves=curves, errors=errors, random_seed=random_seed)


def _curve(fit, part, time, **at):
    """The mean or the log-variance at the given times and covariates."""
    values = fit.curve(part, time, at=at)["estimate"].to_numpy()
    return np.log(values) if part == "variance" else values


def _additive(data, model, knots=4, spline="regression"):
    linear, curved = "0 + x1 + x2", f"x1 + x2 + {_spline(knots)}"
    mean = linear if model == 1 else curved
    if spline == "penalised":
        mean = f"{linear} + s(time, knots={knots}, penalty=0.01, penalize='ridge')"
    fit = bl.JointModel(f"y ~ {mean}", data, variance=curved if model == 3 else linear, **_PANEL)
    fit, time = fit.fit(), data["time"].to_numpy()
    truths = {"mean": np.cos(np.pi * time), "variance": np.sin(np.pi * time)}
    return {"fit": fit} | {
        f"{part} curve": np.mean((_curve(fit, part, time, x1=0, x2=0) - truths[part]) ** 2)
        for part in list(truths)[: model - 1]
    }


def _varying(data):
    terms = f"z1 + z2 + {_spline(4)} + {_spline(4, 'x')}"
    fit = bl.JointModel(f"y ~ {terms}", data, variance=terms, **_PANEL).fit()
    time, errors = data["time"].to_numpy(), {}
    truths = {
        "mean": (np.sqrt(time), np.sin(2 * np.pi * time)),
        "variance": (np.sin(np.pi * time) / 2, np.cos(np.pi * time) / 2),
    }
    for part, (level, slope) in truths.items():
        at_zero, at_one = (_curve(fit, part, time, x=x, z1=0, z2=0) for x in (0, 1))
        errors[f"{part} curve"] = np.mean((at_zero - level) ** 2)
        errors[f"{part} coefficient"] = np.mean((at_one - at_zero - slope) ** 2)
    return {"fit": fit} | errors


def _estimates(first, second):
    """The bias and the SD of each parameter, given the names of the two covariates."""
    names = {
        "β₁": first,
        "β₂": second,
        "γ₁": "correlation~Intercept",
        "γ₂": "correlation~lag",
        "λ₁": f"variance~{first}",
        "λ₂": f"variance~{second}",
    }
    return {
        f"{kind.lower()}-{symbol}": Measure(f"{kind} of {symbol}", target(f"fit: {name}"))
        for symbol, name in names.items()
        for kind, target in (("Bias", Bias), ("SD", Spread))
    }


def _errors(**curves):
    return {x: Measure(f"Mean squared error of {x}", Mean(name)) for x, name in curves.items()}


def _cells(measures, **setting):
    return [setting | {"measure": name} for name in measures.split()]


_MAIN = "bias-β₁ sd-β₁ bias-γ₁ sd-γ₁ bias-λ₁ sd-λ₁ f1 f2"
_table = partial(Table, printed_replicates=1000, replicates=100, smoke=False)
_additive_table = partial(
    _table,
    generate=_rows,
    analyze=_additive,
    measures=_estimates("x1", "x2") | _errors(f1="mean curve", f2="variance curve"),
)
_varying_table = partial(_table, generate=bl.simulate.varying_coefficients, analyze=_varying)

TABLES = [
    _additive_table(
        "mamun-3.1",
        "Estimates of three joint models",
        design="""There are 100 subjects with up to 13 irregular visits. Two covariates have the
        slopes β in the mean and λ in the log-variance, and the angles of the correlation are γ₁ +
        γ₂·lag. Model 2 adds the curve f1 = cos(π time) to the mean, and model 3 also adds f2 =
        sin(π time) to the log-variance. Each curve is a cubic spline with four knots, and we
        average its squared error over the visits. We read the thesis' "SE" as the SD of the
        estimates.""",
        representative=[*_cells("bias-β₁ bias-γ₁ sd-γ₁", model=1), *_cells(_MAIN, model=3)],
        smoke=True,
        reason="""Our bias of γ₁ is negative, and of the printed size or less; the thesis may print
        its absolute value here. Our curves are far more accurate than the printed ones. The
        correlation matrices of this design are nearly singular, which makes a converged fit very
        precise.""",
    ),
    _additive_table(
        "mamun-3.2",
        "The same with more knots",
        design="The design is model 3 of Table 3.1, with the given number of knots.",
        representative=_cells("bias-β₁ bias-γ₁ sd-γ₁ f1 f2", knots=10),
        reason="""This table does not reproduce. More knots raise our errors only a little. Some of
        the thesis' fits to real data had not converged, and that may be the cause here too.""",
    ),
    _additive_table(
        "mamun-3.3",
        "The same with errors from a mixture",
        design="""The design is that of Table 3.1. Under the mixture, half of the subjects have
        errors a quarter the size.""",
        representative=_cells("bias-β₁ bias-γ₁ sd-γ₁ f1 f2", model=3, errors="mixture"),
        reason="""The errors differ as in Table 3.1. The mixture lowers the log-variance by 0.63,
        which alone gives f2 a squared error of 0.40. We cannot explain why the printed SD of γ₁
        hardly grows under the mixture.""",
    ),
    _additive_table(
        "mamun-3.4",
        "Regression splines against penalised ones",
        design="""The design is model 2 of Table 3.1. The penalty is a ridge on the spline's
        coefficients. The thesis does not state its weight, and we take 0.01.""",
        representative=_cells("bias-β₁ bias-γ₁ sd-γ₁ f1", spline="penalised"),
        reason="""The errors differ as in Table 3.1.""",
    ),
    _varying_table(
        "mamun-4.1",
        "Estimates of a model with varying coefficients",
        design="""The visits and the parameters' names are those of Table 3.1. In both the mean and
        the log-variance, the intercept and one covariate's slope are splines of time, with four
        knots.""",
        measures=_estimates("z1", "z2"),
        smoke=True,
        reason="""Both studies find little bias. The printed SDs of the slopes are about ten times
        ours, and that of γ₂ is less than half of ours. We have not found the cause.""",
    ),
    _varying_table(
        "mamun-4.2",
        "Errors of the varying coefficients",
        design="""The design is that of Table 4.1. The curves a1 and a2 are the intercept and the
        slope of the mean, and f1 and f2 are those of the log-variance.""",
        measures=_errors(
            a1="mean curve", a2="mean coefficient", f1="variance curve", f2="variance coefficient"
        ),
        replicates=50,
        reason="""Our curves are more accurate than the printed ones, as our slopes are in Table
        4.1.""",
    ),
]
