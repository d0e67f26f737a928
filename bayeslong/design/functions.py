"""The functions that every formula knows: formulaic's, with their silent failures made errors."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from bayeslong import limits
from bayeslong._checks import whole_number
from bayeslong.design.labels import as_label, as_levels
from bayeslong.design.names import column_name
from bayeslong.errors import DataError


def check_size(rows: int, columns: float, what: str) -> None:
    """Refuse a design matrix that is too large, before it is built."""
    remedy = "Pool rare levels, use fewer knots, or give an id its own group term, (1 | id)."
    limits._enforce("DESIGN_COLUMNS", columns, f"The number of columns for {what}", remedy)
    limits._enforce("DESIGN_CELLS", rows * columns, f"Rows times columns for {what}", remedy)


def _name(values: Any, otherwise: str) -> str:
    return column_name(str(getattr(values, "name", None) or otherwise))


def coded(values: pd.Series, state: dict[str, Any], name: str, levels: Any = None) -> pd.Series:
    """`values` as categories, whose levels the first call fixes in `state`."""
    values = as_label(values if values.dtype.kind in "biuf" else values.astype("category"))
    if "levels" not in state:
        found = pd.Categorical(values).remove_unused_categories().categories
        whole = found.dtype.kind == "f" and (found == np.round(found)).all()
        chosen = found.astype(np.int64) if whole and np.all(np.abs(found) < 2**53) else found
        state["levels"] = (chosen if levels is None else pd.Index(list(levels))).tolist()
    return pd.Series(as_levels(values, state["levels"], name))


@stateful_transform
def _categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, _state: Any = None, **options: Any
) -> Any:
    """formulaic's C(), but an unseen level is an error and never the baseline."""
    values = pd.Series(getattr(data, "__wrapped__", data))
    values = coded(values, _state, _name(values, "C(...)"), levels)
    return TRANSFORMS["C"](values, contrasts, levels=_state["levels"], **options)


@stateful_transform
def _poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """formulaic's poly(), which would scale up rounding error once the values run out."""
    name, degree, learning = _name(x, "x"), whole_number("degree", degree), not _state
    check_size(len(x), degree, f"poly({name}, {degree})")
    values = TRANSFORMS["poly"](x, degree, raw, _state=_state)
    if learning and not raw and np.isfinite(x).all():
        norms = np.array([_state["norms2"][k] for k in range(degree + 1)])
        growth = norms[1:] / norms[:-1]
        floor = max(1e-18 * growth[0], 1e-28 * float(np.mean(np.square(x))))
        if not (growth > floor).all():
            raise DataError(
                f"poly({name}, {degree}) needs more than {degree} distinct values, but {name!r} "
                f"has in effect {1 + np.argmin(growth > floor)}. Lower the degree."
            )
    return values


def _spline(label: str) -> Any:
    @stateful_transform
    def basis(x: Any, df: Any = None, *args: Any, _state: Any = None, **options: Any) -> Any:
        name = _name(x, "x")
        check_size(len(x), max(df or 0, options.get("degree", 3)), f"{label}({name})")
        try:
            return TRANSFORMS[label](x, df, *args, _state=_state, **options)
        except Exception as error:
            if "extend beyond" not in str(error):
                raise
        x, low, high = np.asarray(x), _state["lower_bound"], _state["upper_bound"]
        raise DataError(
            f"{name} = {x[(x < low) | (x > high)][0]:g} lies outside the range of {label}({name}), "
            f"{low:g} to {high:g}. To extrapolate, fit s({name}), or give {label}() "
            "extrapolation='extend' or 'clip'."
        )

    return basis


_NUMPY = ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "abs")
_FORMULAIC = ("center", "scale", "standardize", "I", "contr")
_CONTRASTS = ("Treatment", "Poly", "Sum", "Helmert", "Diff")

#: formulaic's lag() goes by row position, so it is left out.
FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in (*_FORMULAIC, *_CONTRASTS)},
    **{name: getattr(np, name) for name in (*_NUMPY, "sin", "cos")},
    **{name: _spline(name) for name in ("bs", "cr", "cs", "cc")},
    **{x.__name__: x for x in (round, min, max, sum, len, range, list, int, float, str, bool)},
    "np": np,
    "exp10": lambda x: np.power(10.0, x),
    "poly": _poly,
    "C": _categorical,
    "factor": _categorical,
}
