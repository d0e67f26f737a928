"""Fixed bases: formulaic's poly(), bs(), cr() and cc(), and R's ns()."""

from typing import Any

import numpy as np
import scipy
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from bayeslong._messages import listing
from bayeslong._options import enforce_limit, whole_number
from bayeslong._typing import Array
from bayeslong.design.names import name_of
from bayeslong.errors import DataError, FormulaError

# An orthogonal polynomial is rounding error if its squared norm, over that of the degree below, is
# less than these shares of the same ratio at degree 1, or of the mean square of x.
_SHARE_OF_VARIANCE, _SHARE_OF_MEAN_SQUARE = 1e-18, 1e-28
#: A knot of ns() that falls on the boundary moves this share of the way to the next, as in R 4.3.
_INWARD_SHIFT = 1 / 8


def check_size(rows: int, columns: float, what: str) -> None:
    """Refuse a design matrix that is too large, before it is built."""
    remedy = "Pool rare levels, use fewer knots, or give an id its own group term, (1 | id)."
    enforce_limit("DESIGN_COLUMNS", columns, f"The number of columns for {what}", remedy)
    enforce_limit("DESIGN_CELLS", rows * columns, f"Rows times columns for {what}", remedy)


def padded_knots(knots: Array, degree: int) -> Array:
    """`knots` with each end repeated, as a B-spline basis needs them."""
    return np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]


def b_splines(x: Array, knots: Array, degree: int, coefficients: Array) -> Array:
    """Curves with these coefficients, which go on as straight lines past the end knots."""
    padded, inside = padded_knots(knots, degree), np.clip(x, knots[0], knots[-1])
    if not len(x):
        return np.empty((0, coefficients.shape[1]))
    values = scipy.interpolate.BSpline.design_matrix(inside, padded, degree) @ coefficients
    if (beyond := x != inside).any():
        slopes = scipy.interpolate.BSpline(padded, coefficients, degree)(inside[beyond], nu=1)
        values[beyond] += slopes * (x - inside)[beyond, None]
    return values


def end_derivatives(knots: Array, degree: int, order: int) -> Array:
    """The derivative of this `order` of each B-spline, in a row for each of the two end knots."""
    size = len(knots) + degree - 1
    splines = scipy.interpolate.BSpline(padded_knots(knots, degree), np.eye(size), degree)
    return splines(knots[[0, -1]], nu=order)


@stateful_transform
def poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """formulaic's poly(), which would scale up rounding error once the values run out."""
    name, degree, learning = name_of(x, "x"), whole_number("degree", degree), not _state
    check_size(len(x), degree, f"poly({name}, {degree})")
    values = TRANSFORMS["poly"](x, degree, raw, _state=_state)
    if learning and not raw and np.isfinite(x).all():
        norms = np.array([_state["norms2"][k] for k in range(degree + 1)])
        ratios, mean_square = norms[1:] / norms[:-1], float(np.mean(np.square(x)))
        sound = ratios > max(_SHARE_OF_VARIANCE * ratios[0], _SHARE_OF_MEAN_SQUARE * mean_square)
        if not sound.all():
            raise DataError(
                f"poly({name}, {degree}) needs more than {degree} distinct values, but {name!r} "
                f"has in effect {1 + np.argmin(sound)}. Lower the degree."
            )
    return values


def _formulaic_spline(
    function: str, x: Any, df: Any, args: tuple[Any, ...], options: dict[str, Any], state: Any
) -> Any:
    name = name_of(x, "x")
    check_size(len(x), max(df or 0, options.get("degree", 3)), f"{function}({name})")
    if isinstance(options.get("knots"), int | float):
        options["knots"] = [options["knots"]]
    try:
        return TRANSFORMS[function](x, df, *args, _state=state, **options)
    except Exception as error:
        if "extend beyond" not in str(error):
            raise
    x, low, high = np.asarray(x), state["lower_bound"], state["upper_bound"]
    raise DataError(
        f"{name} = {x[(x < low) | (x > high)][0]:g} lies outside the range of {function}({name}), "
        f"{low:g} to {high:g}. To extrapolate, fit s({name}), or give {function}() "
        "extrapolation='extend' or 'clip'."
    )


@stateful_transform
def bs(x: Any, df: Any = None, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's B-splines, which also take R's ``intercept`` and ``Boundary.knots``."""
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = sorted(options.pop("Boundary_knots"))
        options.setdefault("extrapolation", "extend")
    return _formulaic_spline("bs", x, df, args, options, _state)


def cubic_spline(function: str) -> Any:
    """formulaic's cr(), cs() or cc(). Their columns sum to one, so an intercept replaces one."""

    @stateful_transform
    def basis(x: Any, df: Any = None, *args: Any, _state: Any = None, **options: Any) -> Any:
        if isinstance(options.get("knots"), int | float):
            raise FormulaError(f"knots must be a list. For a count, write {function}(x, df=5).")
        columns = _formulaic_spline(function, x, df, args, options, _state)
        if _state["constraints"] is not None or options.get("extrapolation") == "zero":
            return columns
        return FactorValues(columns, spans_intercept=True, drop_field=1)

    return basis


def _natural_knots(x: Array, df: Any, knots: Any, intercept: bool, boundary: Any) -> list[float]:
    low, high = (x.min(), x.max()) if boundary is None else sorted(boundary)
    if knots is None:
        count = whole_number("df", 1 + intercept if df is None else df, 1 + intercept) - intercept
        check_size(len(x), count, "ns()")
        knots = np.quantile(x[(x >= low) & (x <= high)], np.arange(1, count) / count)
        if len(inner := knots[(knots > low) & (knots < high)]):
            knots[knots == low] += _INWARD_SHIFT * (inner[0] - low)
            knots[knots == high] -= _INWARD_SHIFT * (high - inner[-1])
    knots = np.sort(np.array(knots, dtype=float, ndmin=1))
    if not low < high or ((knots <= low) | (knots >= high)).any():
        raise DataError(
            f"The knots of ns(), [{listing(knots)}], must lie strictly between {low:g} and "
            f"{high:g}. Give such knots=, or a lower df."
        )
    return np.r_[low, knots, high].tolist()


@stateful_transform
def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """R's natural cubic splines: B-splines with no curvature at the boundary knots."""
    name, x = name_of(x, "The variable"), np.asarray(x, dtype=float)
    if not np.isfinite(x).all():
        raise DataError(f"{name} in ns() is not finite in some rows. Drop them, or transform it.")
    if "knots" not in _state:
        _state["knots"] = _natural_knots(x, df, knots, bool(intercept), Boundary_knots)
    knots, first = np.array(_state["knots"]), 0 if intercept else 1
    check_size(len(x), len(knots), "ns()")
    curvature = end_derivatives(knots, 3, order=2)[:, first:] + 0.0
    null_space = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    columns = b_splines(x, knots, 3, np.pad(null_space, ((first, 0), (0, 0))))
    return FactorValues(dict(enumerate(columns.T, 1)), kind="numerical")
