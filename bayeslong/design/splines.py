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
import scipy

from bayeslong import limits
from bayeslong._checks import choose, listing, nearest, show, warn, whole_number
from bayeslong._typing import Array
from bayeslong.design.columns import Role
from bayeslong.design.expressions import Expression, Scope, alias, quote, unalias
from bayeslong.design.functions import check_size
from bayeslong.design.labels import as_label, as_levels
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, DataWarning, FormulaError

_OPTIONS = ("by", "knots", "penalty", "penalize", "basis", "degree", "placement")


@dataclass(frozen=True)
class Curve:
    """The columns of one curve: its level, then the other free ones, then the penalised ones."""

    label: str
    constant: Array
    free: Array
    penalised: Array


def _b_splines(x: Array, knots: Array, degree: int, coefficients: Array) -> Array:
    """Curves with these coefficients, which go on as straight lines past the end knots."""
    padded = np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]
    inside = np.clip(x, knots[0], knots[-1])
    if not len(x):
        return np.empty((0, coefficients.shape[1]))
    values = scipy.interpolate.BSpline.design_matrix(inside, padded, degree) @ coefficients
    if (beyond := x != inside).any():
        slopes = scipy.interpolate.BSpline(padded, coefficients, degree)(inside[beyond], nu=1)
        values[beyond] += slopes * (x - inside)[beyond, None]
    return values


def truncated_powers(z: Array, knots: Array, degree: int) -> tuple[Array, Array]:
    """The powers z to z^degree, and the truncated powers (z - knot)+^degree."""
    powers = z[:, None] ** np.arange(1, degree + 1)
    return powers, np.maximum(z[:, None] - knots, 0.0) ** degree


def _penalty_split(knots: Array, degree: int, penalize: str) -> tuple[Array, Array]:
    """B-spline coefficients of the free, non-constant curves, and of the penalised ones."""
    size = len(knots) + degree - 1
    padded = np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]
    sites = np.convolve(padded[1:-1], np.full(degree, 1 / degree), "valid")  # Greville's
    if penalize == "none":
        return np.eye(size)[:, 1:], np.empty((size, 0))
    if penalize == "ridge":
        return np.empty((size, 0)), np.eye(size)
    sites = np.arange(size, dtype=float) if penalize == "difference" else sites
    sites = (sites - sites[0]) / (sites[-1] - sites[0]) * (size - 1)
    slopes = np.diff(np.eye(size), axis=0) / np.diff(sites)[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((sites[2:] - sites[:-2]) / 2)[:, None]
    return (sites / sites[-1] - 0.5)[:, None], np.linalg.pinv(bends)


@dataclass
class Smooth:
    """One ``s(...)`` term. `state` holds what the fitted rows decided: knots, centring, levels."""

    x: Expression
    by: Expression | None = None
    knots: int | list[float] | None = None
    penalty: float | None = None
    penalize: str = "curvature"
    basis: str = "bspline"
    degree: int = 3
    placement: str = "quantile"
    state: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_call(cls, call: ast.Call, scope: Scope) -> "Smooth":
        shown = unalias(ast.unparse(call), quote=True)
        if len(call.args) > 1:
            raise FormulaError(
                f"{shown} has more than one variable. Write s(x) + s(z), or s(x, by=z); "
                "options go by keyword."
            )
        options: dict[str, Any] = {}
        for keyword in call.keywords:
            if keyword.arg not in _OPTIONS:
                raise FormulaError(
                    f"{shown} has the unknown option {keyword.arg!r}."
                    f"{nearest(keyword.arg, _OPTIONS)} The options are {listing(_OPTIONS)}."
                )
            if keyword.arg != "by":
                options[keyword.arg] = scope.constant(keyword.value)
            elif not isinstance(keyword.value, ast.Constant):
                options["by"] = Expression(ast.unparse(keyword.value), scope)
            elif keyword.value.value is not None:
                options["by"] = Expression(alias(quote(str(keyword.value.value))), scope)
        truncated = str(options.get("basis")) == "truncated"
        options.setdefault("degree", 2 if truncated else 3)
        fixed = options.get("penalty") is not None
        options.setdefault(
            "penalize", "ridge" if truncated else "difference" if fixed else "curvature"
        )
        smooth = cls(Expression(ast.unparse(call.args[0]), scope), **options)
        smooth._validate(shown)
        return smooth

    def _validate(self, shown: str) -> None:
        choose("basis", self.basis, ("bspline", "truncated"))
        choose("placement", self.placement, ("quantile", "equal"))
        kinds = ("ridge",) if self.basis == "truncated" else ("curvature", "difference", "ridge")
        choose("penalize", self.penalize, kinds)
        if whole_number("degree", self.degree) > 7:
            raise FormulaError(f"{shown}: degree must be 7 or less; add knots for more detail.")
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
            limits._enforce("DESIGN_COLUMNS", self.knots, "The number of knots", "Use fewer.")
        elif self.knots is not None:
            try:
                self.knots = sorted({float(knot) for knot in np.asarray(self.knots)})
            except (TypeError, ValueError):
                raise FormulaError(
                    f"{shown}: knots must be a count or a list of numbers."
                ) from None

    @property
    def label(self) -> str:
        name = unalias(f"s({self.x.code})")
        return name if self.by is None else f"{name}:{self.by.label}"

    def roles(self) -> dict[str, Role]:
        return merge_roles(self.x.roles("covariate"), self.by.roles("covariate") if self.by else {})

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
            count = int(len(x) ** 0.2 + 1e-9)
        elif count is None:
            count = 10 if self.basis == "truncated" else min(10, len(distinct) - 2)
        levels = np.linspace(0, 1, count + 2)
        if self.placement == "equal":
            return np.r_[low, low + (high - low) * levels[1:-1], high]
        knots = np.quantile(x, levels)
        # Heaped values give coinciding quantiles; the distinct values then place the knots.
        return (
            knots if np.diff(knots).min() > 1e-9 * (high - low) else np.quantile(distinct, levels)
        )

    def _columns(self, x: Array) -> tuple[Array, Array]:
        knots = self.state["knots"]
        if self.basis == "bspline":
            penalize = "none" if self.penalty == 0 else self.penalize
            free, penalised = _penalty_split(knots, self.degree, penalize)
            values = _b_splines(x, knots, self.degree, np.hstack([free, penalised]))
            return values[:, : free.shape[1]], values[:, free.shape[1] :]
        centre, scale = self.state["location"]
        powers, pieces = truncated_powers(
            (x - centre) / scale, (knots[1:-1] - centre) / scale, self.degree
        )
        return (
            (np.hstack([powers, pieces]), pieces[:, :0]) if self.penalty == 0 else (powers, pieces)
        )

    def _multipliers(self, table: Table) -> list[tuple[str, Array]]:
        if self.by is None:
            return [(self.label, np.ones(len(table)))]
        column = self.by.column(table)
        if "levels" not in self.state:
            labels = column.dtype.kind not in "biuf" or self.by.code.startswith(("C(", "factor("))
            found = pd.Categorical(as_label(column)).remove_unused_categories().categories
            self.state["levels"] = found.tolist() if labels else None
        if levels := self.state["levels"]:
            check_size(len(table), len(levels) * len(self.state["knots"]), self.label)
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
        slack = 1e-9 * (high - low)
        if (beyond := (x < low - slack) | (x > high + slack)).any():
            rule = "a straight line" if self.basis == "bspline" else "its last polynomial piece"
            warn(
                f"{self.x.label} = {x[beyond][0]:g} lies outside the fitted range, {low:g} to "
                f"{high:g}. There {self.label} is extrapolated as {rule}.",
                DataWarning,
            )
        multipliers = self._multipliers(table)
        width = (len(self.state["knots"]) + self.degree) * len(multipliers)
        check_size(len(x), width, self.label)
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

    def basis_at(self, x: Array) -> Array:
        """All the columns of one curve at `x`, where its ``by`` variable is 1."""
        return np.hstack(self._centred(*self._columns(x)))
