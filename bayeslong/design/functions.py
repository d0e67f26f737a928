"""The functions that every formula knows: formulaic's, NumPy's and R's."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from scipy import special

from bayeslong._options import choose, enforce_limit
from bayeslong.design import bases, factors

#: A sequence still reaches its end if it falls short by this share of a step, as in R.
_STEP_SLACK = 1e-10
_IN_A_DAY = {"secs": 86_400, "mins": 1_440, "hours": 24, "days": 1, "weeks": 1 / 7}


def check_sequence(length: float) -> None:
    """Refuse a sequence that is too long, before it is built."""
    what, remedy = "The length of a sequence in a formula", "Put long sequences in a column."
    enforce_limit("DESIGN_COLUMNS", abs(length), what, remedy)


def log(x: Any, base: Any = None) -> Any:
    # A file of format 1 may have a column in second place, which NumPy ignored.
    return np.log(x) if base is None or np.ndim(base) else np.log(x) / np.log(base)


def rounded(number: Any, ndigits: int | None = None, *, digits: int | None = None) -> Any:
    digits = ndigits if digits is None else digits
    return np.round(number, digits or 0) if np.ndim(number) else round(number, digits)


def ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    if np.asarray(test).dtype.kind not in "biuf":
        raise TypeError("its first argument must be a condition, such as arm == 'a'")
    if any(isinstance(value, float) and np.isnan(value) for value in (yes, no)):
        raise TypeError("a formula cannot make a value missing. Do that in a column")
    return pd.Series(np.where(test, yes, no))


def c(*items: Any) -> list[Any]:
    return [value for item in items for value in np.array(item, object, ndmin=1).tolist()]


def seq(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> list[Any]:
    if length_out is not None:
        check_sequence(length_out)
        return np.linspace(from_, to, length_out).tolist()
    by = (1 if to >= from_ else -1) if by is None else by
    check_sequence(steps := (to - from_) / by)
    values = from_ + by * np.arange(int(steps + _STEP_SLACK) + 1)
    return np.clip(values, min(from_, to), max(from_, to)).tolist()


@stateful_transform
def quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), _state: Any = None) -> Any:
    if "quantiles" not in _state:
        _state["quantiles"] = np.quantile(x, probs).tolist()
    return _state["quantiles"]


def difftime(time1: Any, time2: Any, units: str = "days") -> Any:
    return (time1 - time2) * _IN_A_DAY[choose("units", units, _IN_A_DAY)]


def var(x: Any) -> Any:
    return np.var(x, ddof=1)


def sd(x: Any) -> Any:
    return np.std(x, ddof=1)


#: R's functions. Any function of the caller's that has one of these names replaces it.
FROM_R: dict[str, Any] = {
    **{x.__name__: x for x in (ifelse, c, seq, difftime, var, sd, np.mean, np.median)},
    **{name: getattr(np, name) for name in ("floor", "trunc", "sign", "tan", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    **{name: getattr(factors, name) for name in ("ordered", "relevel", "cut", "interaction")},
    **{name: getattr(factors, name) for name in ("as_character", "as_numeric", "as_integer")},
    "as_logical": lambda x: factors.as_series(x).astype(float) != 0,
    "as_Date": lambda x: pd.Timestamp.fromisoformat(x) if isinstance(x, str) else x,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "ceiling": np.ceil,
    "ln": np.log,
    "logit": special.logit,
    "qlogis": special.logit,
    "plogis": special.expit,
    "qnorm": special.ndtri,
    "pnorm": special.ndtr,
    "quantile": quantile,
    "ns": bases.ns,
}

_NUMPY = ("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "abs", "sin", "cos")
_FORMULAIC = ("center", "scale", "standardize", "I", "contr")
_CONTRASTS = ("Treatment", "Poly", "Sum", "Helmert", "Diff")

#: formulaic's lag() goes by row position, so it is left out.
FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in (*_FORMULAIC, *_CONTRASTS)},
    **{name: getattr(np, name) for name in _NUMPY},
    **{name: bases.cubic_spline(name) for name in ("cr", "cs", "cc")},
    **{x.__name__: x for x in (min, max, sum, len, range, list, int, float, str, bool)},
    "np": np,
    "exp10": lambda x: np.power(10.0, x),
    "log": log,
    "round": rounded,
    "poly": bases.poly,
    "bs": bases.bs,
    "C": factors.C,
    "factor": factors.factor,
    **FROM_R,
}
