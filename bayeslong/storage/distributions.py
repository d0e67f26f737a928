"""A user's PyMC priors as the name and the arguments of a distribution, and back."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from bayeslong._typing import Tensor
from bayeslong.engine import compat
from bayeslong.engine.linker import link
from bayeslong.engine.rewriting import without_checks

#: By the name of PyMC's operation: the distribution, then the argument that each input stands for.
_DISTRIBUTIONS = {
    "normal": ("Normal", "mu", "sigma"),
    "halfnormal": ("HalfNormal", "", "sigma"),
    "truncated_normal": ("TruncatedNormal", "mu", "sigma", "lower", "upper"),
    "skewnormal": ("SkewNormal", "mu", "sigma", "alpha"),
    "lognormal": ("LogNormal", "mu", "sigma"),
    "t": ("StudentT", "nu", "mu", "sigma"),
    "halfstudentt": ("HalfStudentT", "nu", "sigma"),
    "cauchy": ("Cauchy", "alpha", "beta"),
    "halfcauchy": ("HalfCauchy", "beta"),
    "laplace": ("Laplace", "mu", "b"),
    "asymmetriclaplace": ("AsymmetricLaplace", "b", "kappa", "mu"),
    "logistic": ("Logistic", "mu", "s"),
    "gumbel": ("Gumbel", "mu", "beta"),
    "uniform": ("Uniform", "lower", "upper"),
    "triangular": ("Triangular", "lower", "c", "upper"),
    "beta": ("Beta", "alpha", "beta"),
    "exponential": ("Exponential", "scale"),
    "gamma": ("Gamma", "alpha", "beta"),
    "invgamma": ("InverseGamma", "alpha", "beta"),
    "weibull": ("Weibull", "alpha", "beta"),
    "pareto": ("Pareto", "alpha", "m"),
    "wald": ("Wald", "mu", "lam", "alpha"),
    "flat": ("Flat",),
    "half_flat": ("HalfFlat",),
}
_ARGUMENTS = {name: set(arguments) for name, *arguments in _DISTRIBUTIONS.values()}
_ARGUMENTS["Truncated"] = {"lower", "upper"}

#: Where a rebuilt prior must have the original's density: some points lie in each usual support.
_CHECK_POINTS = np.array([-30.0, -1.5, -0.2, 0.01, 0.3, 0.9, 2.5, 40.0])


def _number(argument: Tensor) -> float:
    return float(link([], [argument])()[0])


def _entry(op: Any, inputs: list[Tensor]) -> dict[str, Any] | None:
    name, *arguments = _DISTRIBUTIONS.get(getattr(op, "name", None) or "", ("",))
    random = any(isinstance(x.type, RandomType) for x in ancestors(inputs))
    if not name or random or len(inputs) != len(arguments):
        return None
    values = {key: _number(x) for key, x in zip(arguments, inputs, strict=True) if key}
    if name == "Gamma":
        values["beta"] = 1 / values["beta"]  # the operation holds a scale
    return {"distribution": name, "arguments": values}


def _log_density(prior: Tensor) -> np.ndarray:
    logp = compat.pymc().logp(prior, _CHECK_POINTS)
    return link([], without_checks([logp]))()[0]


def describe(prior: Tensor) -> dict[str, Any] | None:
    """`prior` as plain data, or None if that would not give the same distribution back."""
    op, inputs = prior.owner.op, prior.owner.inputs
    if type(op).__name__ == "TruncatedRV":
        *inner, lower, upper = (
            x for x in inputs if not isinstance(x.type, RandomType) and getattr(x, "ndim", 1) == 0
        )
        base, ends = _entry(op.base_rv_op, inner), {"lower": lower, "upper": upper}
        if base is None or any(isinstance(x.type, RandomType) for x in ancestors([lower, upper])):
            return None
        arguments = {key: _number(x) for key, x in ends.items()}
        entry: Any = {"distribution": "Truncated", "of": base, "arguments": arguments}
    elif getattr(op, "name", None) in _DISTRIBUTIONS:
        entry = _entry(op, list(op.dist_params(prior.owner)))
    else:
        return None
    same = entry and np.allclose(_log_density(rebuild(entry)), _log_density(prior), equal_nan=True)
    return entry if same else None


def rebuild(entry: dict[str, Any]) -> Tensor:
    """The distribution that `describe` gave `entry` for."""
    name, arguments = entry["distribution"], entry["arguments"]
    if not set(arguments) <= _ARGUMENTS[name]:
        raise ValueError(f"{name} has no arguments {sorted(arguments)}")
    values = {key: np.float64(x) for key, x in arguments.items() if np.isfinite(x)}
    inner = [rebuild(entry["of"])] if name == "Truncated" else []
    return getattr(compat.pymc(), name).dist(*inner, **values)
