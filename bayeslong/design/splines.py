"""The spline term s(x), as free columns and columns under a plain ridge penalty.

A curve B a with penalty a'Ka is rewritten in the eigenvectors of K. Its null space gives the free
columns. The others are scaled so that the penalty is their sum of squares, which makes them
ordinary random effects for whichever model holds them.
"""

import ast
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, nearest, show, warn
from bayeslong._options import choose, enforce_limit, whole_number
from bayeslong._typing import Array
from bayeslong.design.bases import b_splines, check_size, end_derivatives, padded_knots
from bayeslong.design.columns import Role
from bayeslong.design.expressions import Expression, Scope
from bayeslong.design.labels import as_label, as_levels
from bayeslong.design.mgcv import MGCV_OPTIONS, from_mgcv
from bayeslong.design.names import alias, quote, unalias
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, DataWarning, FormulaError

_OPTIONS = ("by", "knots", "penalty", "penalize", "basis", "degree", "placement", "order")
_DEFAULT_KNOTS, _HIGHEST_DEGREE = 10, 7
#: The points of a curve's default grid.
_GRID_POINTS = 100
#: Values, or knots, that differ by less than this share of the range are the same.
_SAME_POINT = 1e-9
#: Keeps the fifth root of 32 or 243 from being rounded down to the whole number below.
_ROOT_SLACK = 1e-9


@dataclass(frozen=True)
class Curve:
    """The columns of one curve: its level, then the other free ones, then the penalised ones.

    A surface has `further` penalised columns, each set with a label and a penalty of its own.
    """

    label: str
    constant: Array
    free: Array
    penalised: Array
    further: dict[str, Array] = field(default_factory=dict, kw_only=True)


def truncated_powers(z: Array, knots: Array, degree: int) -> tuple[Array, Array]:
    """The powers z to z^degree, and the truncated powers (z - knot)+^degree."""
    powers = z[:, None] ** np.arange(1, degree + 1)
    return powers, np.maximum(z[:, None] - knots, 0.0) ** degree


def _penalty_split(knots: Array, degree: int, penalize: str, order: int) -> tuple[Array, Array]:
    """B-spline coefficients of the free, non-constant curves, and of the penalised ones."""
    size = len(knots) + degree - 1
    if penalize == "none":
        return np.eye(size)[:, 1:], np.empty((size, 0))
    if penalize == "ridge":
        return np.empty((size, 0)), np.eye(size)
    polynomials, differences = _differences(knots, degree, penalize, order)
    return polynomials, np.linalg.pinv(differences)


def _differences(knots: Array, degree: int, penalize: str, order: int) -> tuple[Array, Array]:
    """The coefficients that D leaves unpenalised besides a constant, and D, where K = D'D.

    D takes differences of this `order`. For "curvature" all but the last are divided as in the
    derivative of a B-spline, so that polynomials of a lower order are free however the knots lie.
    """
    size = len(knots) + degree - 1
    padded = padded_knots(knots, degree) * (size - 1) / (knots[-1] - knots[0])

    def widths(step: int) -> Array:
        if penalize == "difference":
            return np.ones(size - 1 - step)
        return (padded[degree + 1 : size + degree - step] - padded[step + 1 : size]) / (
            degree - step
        )

    differences, spacing, polynomials = np.eye(size), widths(0), np.empty((size, order - 1))
    for step in range(order - 1):
        differences = np.diff(differences, axis=0) / widths(step)[:, None]
        spacing, polynomial = (spacing[1:] + spacing[:-1]) / 2, np.ones(size - 1 - step)
        for earlier in range(step, -1, -1):
            polynomial = np.r_[0.0, np.cumsum(widths(earlier) * polynomial)]
        polynomials[:, step] = polynomial / polynomial[-1] - 0.5
    return polynomials, np.diff(differences, axis=0) / np.sqrt(spacing)[:, None]


def _cyclic_split(knots: Array, degree: int, penalize: str, order: int) -> tuple[Array, Array]:
    """`_penalty_split` for the curves whose two ends join as smoothly as their pieces do."""
    unit_knots = (knots - knots[0]) / (knots[-1] - knots[0])
    jumps = [np.diff(end_derivatives(unit_knots, degree, k), axis=0) for k in range(degree)]
    constraints = np.vstack([*jumps, np.ones_like(jumps[0])])  # the last excludes the constant
    constraints /= np.linalg.norm(constraints, axis=1, keepdims=True)
    periodic = np.linalg.qr(constraints.T, mode="complete")[0][:, degree + 1 :]
    if penalize == "none":
        return periodic, periodic[:, :0]
    differences = _differences(knots, degree, penalize, order)[1]
    root = np.linalg.cholesky(periodic.T @ differences.T @ differences @ periodic)
    return periodic[:, :0], np.linalg.solve(root, periodic.T).T


def _natural_split(knots: Array, degree: int, penalize: str, order: int) -> tuple[Array, Array]:
    """`_penalty_split` for the curves that have no curvature at their two ends."""
    line, differences = _differences(knots, degree, "curvature", order)
    ends = end_derivatives((knots - knots[0]) / (knots[-1] - knots[0]), degree, 2)
    constraints = np.vstack([ends, np.ones(len(line)), line.T])
    constraints /= np.linalg.norm(constraints, axis=1, keepdims=True)
    curved = np.linalg.qr(constraints.T, mode="complete")[0][:, len(constraints) :]
    if penalize == "none":
        return np.hstack([line, curved]), curved[:, :0]
    root = np.linalg.cholesky(curved.T @ differences.T @ differences @ curved)
    return line, np.linalg.solve(root, curved.T).T


_SPLITS = {"bspline": _penalty_split, "cyclic": _cyclic_split, "natural": _natural_split}


def call_options(call: ast.Call, scope: Scope) -> dict[str, Any]:
    """The options of a spline's call, of which ``by`` is an expression."""
    options: dict[str, Any] = {}
    for keyword in call.keywords:
        if keyword.arg not in (*_OPTIONS, *MGCV_OPTIONS):
            raise FormulaError(
                f"{unalias(ast.unparse(call), quote=True)} has the unknown option {keyword.arg!r}."
                f"{nearest(keyword.arg, _OPTIONS)} The options are {listing(_OPTIONS)}."
            )
        if keyword.arg != "by":
            options[keyword.arg] = scope.constant(keyword.value)
        elif not isinstance(keyword.value, ast.Constant):
            options["by"] = Expression(ast.unparse(keyword.value), scope)
        elif keyword.value.value is not None:
            options["by"] = Expression(alias(quote(str(keyword.value.value))), scope)
    return options


@dataclass
class Smooth:
    """One ``s(...)`` term. `state` holds what the fitted rows decided: knots, centring, levels.

    `note` says what stands in for a basis that was asked for in mgcv's words. A margin of a
    surface goes by the label of that `term`.
    """

    x: Expression
    by: Expression | None = None
    knots: int | list[float] | None = None
    penalty: float | None = None
    penalize: str = "curvature"
    basis: str = "bspline"
    degree: int = 3
    placement: str = "quantile"
    order: int = 2
    note: str = ""
    term: str = ""
    state: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_call(cls, call: ast.Call, scope: Scope) -> "Smooth":
        x, shown = Expression(ast.unparse(call.args[0]), scope), ast.unparse(call)
        return cls.of_options(x, call_options(call, scope), unalias(shown, quote=True))

    @classmethod
    def of_options(cls, x: Expression, options: dict[str, Any], shown: str) -> "Smooth":
        """The curve of `x`, in a term that messages call `shown`."""
        if options.keys() & MGCV_OPTIONS:
            options = from_mgcv(options, shown, unalias(x.code, quote=True))
        truncated = str(options.get("basis")) == "truncated"
        options.setdefault("degree", 2 if truncated else 3)
        fixed = options.get("penalty") is not None and str(options.get("basis")) != "natural"
        options.setdefault(
            "penalize", "ridge" if truncated else "difference" if fixed else "curvature"
        )
        smooth = cls(x, **options)
        smooth._validate(shown)
        return smooth

    def _validate(self, shown: str) -> None:
        choose("basis", self.basis, ("bspline", "truncated", "cyclic", "natural"))
        choose("placement", self.placement, ("quantile", "equal", "distinct"))
        kinds = {
            "truncated": ("ridge",),
            "natural": ("curvature",),
            "cyclic": ("curvature", "difference"),
        }
        choose("penalize", self.penalize, kinds.get(self.basis, (*kinds["cyclic"], "ridge")))
        if self.basis == "cyclic" and isinstance(self.knots, int) and self.knots == 0:
            raise FormulaError(f"{shown}: a cyclic curve needs knots=1 or more.")
        if whole_number("degree", self.degree) > _HIGHEST_DEGREE:
            raise FormulaError(
                f"{shown}: degree must be {_HIGHEST_DEGREE} or less; add knots for more detail."
            )
        if whole_number("order", self.order) != 2 and self.penalize == "ridge":
            raise FormulaError(f"{shown}: a ridge penalty has no order. Leave out one of the two.")
        if self.basis == "natural" and (self.degree, self.order) != (3, 2):
            raise FormulaError(
                f"{shown}: a natural spline has degree=3 and order=2. Leave those out."
            )
        if self.order > self.degree + 1:
            raise FormulaError(
                f"{shown}: order={self.order} needs degree={self.order - 1} or more. Lower the "
                "order of the penalty, or raise the degree."
            )
        penalty = self.penalty
        if penalty is not None and not (
            isinstance(penalty, numbers.Real) and 0 <= penalty < np.inf
        ):
            raise FormulaError(
                f"{shown}: penalty={show(penalty)} must be a number, 0 or more, or None to "
                "estimate it. For a ridge penalty add penalize='ridge'."
            )
        if self.knots is not None and not np.iterable(self.knots):
            self.knots = whole_number("knots", self.knots, 0)
            enforce_limit("DESIGN_COLUMNS", self.knots, "The number of knots", "Use fewer.")
        elif self.knots is not None:
            try:
                self.knots = sorted({float(knot) for knot in np.asarray(self.knots)})
            except (TypeError, ValueError):
                raise FormulaError(
                    f"{shown}: knots must be a count or a list of numbers."
                ) from None

    @property
    def variables(self) -> list[Expression]:
        """What it is a function of."""
        return [self.x]

    @property
    def code(self) -> str:
        """The aliased call, without its options."""
        return f"s({self.x.code})"

    @property
    def label(self) -> str:
        return self.term or unalias(self.code) + ("" if self.by is None else f":{self.by.label}")

    @property
    def expressions(self) -> list[Expression]:
        return self.variables + ([] if self.by is None else [self.by])

    def roles(self) -> dict[str, Role]:
        return merge_roles(*(x.roles("covariate") for x in self.expressions))

    def _place_knots(self, x: Array) -> Array:
        low, high, distinct = x.min(), x.max(), np.unique(x)
        if len(distinct) < 3:
            raise DataError(
                f"{self.label} needs at least 3 distinct values, but {self.x.label!r} has only "
                f"{listing(distinct)}. Use it as a plain term."
            )
        if isinstance(self.knots, list):
            if outside := [knot for knot in self.knots if not low <= knot <= high]:
                raise DataError(
                    f"{self.label} has the knot {outside[0]} outside the range of the data, "
                    f"{low:g} to {high:g}. Give interior knots only."
                )
            return np.unique(np.r_[low, self.knots, high])
        count = self.knots
        if count is None and self.penalty == 0:
            count = int(len(x) ** 0.2 + _ROOT_SLACK)
        elif count is None:
            count = _DEFAULT_KNOTS
            count = count if self.basis == "truncated" else min(count, len(distinct) - 2)
        levels = np.linspace(0, 1, count + 2)
        if self.placement == "equal":
            return np.r_[low, low + (high - low) * levels[1:-1], high]
        knots = np.quantile(x, levels)
        # Heaped values give coinciding quantiles; the distinct values then place the knots.
        apart = np.diff(knots).min() > _SAME_POINT * (high - low)
        return knots if apart and self.placement == "quantile" else np.quantile(distinct, levels)

    def _columns(self, x: Array) -> tuple[Array, Array]:
        knots = self.state["knots"]
        if self.basis != "truncated":
            penalize, split = "none" if self.penalty == 0 else self.penalize, _SPLITS[self.basis]
            if self.basis == "cyclic":
                x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
            free, penalised = split(knots, self.degree, penalize, self.order)
            values = b_splines(x, knots, self.degree, np.hstack([free, penalised]))
            return values[:, : free.shape[1]], values[:, free.shape[1] :]
        centre, scale = self.state["location"]
        powers, pieces = truncated_powers(
            (x - centre) / scale, (knots[1:-1] - centre) / scale, self.degree
        )
        return (
            (np.hstack([powers, pieces]), pieces[:, :0]) if self.penalty == 0 else (powers, pieces)
        )

    def _multipliers(self, table: Table, width: int) -> list[tuple[str, Array]]:
        """The label of each curve of `width` columns, and what multiplies it in each row."""
        check_size(len(table), width, self.label)
        if self.by is None:
            return [(self.label, np.ones(len(table)))]
        column = self.by.scope.schema.as_declared(self.by.column(table))
        if "levels" not in self.state:
            labels = column.dtype.kind not in "biuf" or self.by.code.startswith(("C(", "factor("))
            observed = pd.Categorical(as_label(column)).remove_unused_categories().categories
            self.state["levels"] = observed.tolist() if labels else None
        if levels := self.state["levels"]:
            check_size(len(table), len(levels) * width, self.label)
        else:
            return [(self.label, self.by.numbers(table))]
        codes = as_levels(as_label(column), levels, self.by.label).codes
        return [(f"{self.label}[{level}]", 1.0 * (codes == k)) for k, level in enumerate(levels)]

    def curves(self, table: Table) -> list[Curve]:
        """Its columns on `table`. The first table that it sees fixes the knots and centring."""
        x = self.x.numbers(table)
        if "knots" not in self.state:
            self.state.update(knots=self._place_knots(x), location=[x.mean(), x.std(ddof=1)])
        low, high = self.state["knots"][[0, -1]]
        slack = _SAME_POINT * (high - low)
        beyond = (x < low - slack) | (x > high + slack)
        if beyond.any() and self.basis != "cyclic":
            rule = "its last polynomial piece" if self.basis == "truncated" else "a straight line"
            warn(
                f"{self.x.label} = {x[beyond][0]:g} lies outside the fitted range, {low:g} to "
                f"{high:g}. There {self.label} is extrapolated as {rule}.",
                DataWarning,
            )
        multipliers = self._multipliers(table, len(self.state["knots"]) + self.degree)
        free, penalised = self._columns(x)
        if "centres" not in self.state:
            # A ridge on the B-splines themselves shrinks the curve's level too, so it keeps it.
            centred = self.penalize != "ridge" or self.basis == "truncated"
            self.state["centres"] = [free.mean(axis=0), penalised.mean(axis=0) * centred]
        parts = self._centred(free, penalised)
        return [Curve(label, *(x * by[:, None] for x in parts)) for label, by in multipliers]

    def _centred(self, free: Array, penalised: Array) -> tuple[Array, Array, Array]:
        level = int(self.penalize != "ridge" or self.basis == "truncated" or self.penalty == 0)
        centres = self.state["centres"]
        return np.ones((len(free), level)), free - centres[0], penalised - centres[1]

    def columns_at(self, x: Array) -> tuple[Array, Array, Array]:
        """The level, and the free and the penalised columns, at `x`."""
        return self._centred(*self._columns(x))

    def grid(self, x: Any) -> pd.Index:
        """The values `x` of its variable as the table holds them, or else a grid over its range."""
        low, high = self.state["knots"][[0, -1]]
        x = np.linspace(low, high, _GRID_POINTS) if x is None else x
        values = self.x.scope.schema.as_numbers(x, self.x.label, self.x.bare_column)
        return pd.Index(values, name=self.x.label)

    def basis_at(self, grid: pd.Index) -> Array:
        """All the columns of one curve on a `grid`, where its ``by`` variable is 1."""
        return np.hstack(self.columns_at(grid.to_numpy()))
