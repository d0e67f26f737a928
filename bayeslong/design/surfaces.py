"""The term te(x, z): a tensor product of two splines, under plain ridge penalties.

The basis and the penalty follow Wood (2006). Each margin is rotated so that its penalty is
diagonal, with entries a_i for the first and b_j for the second. The coefficient of a product of two
columns then has the precision lambda_1 a_i + lambda_2 b_j, with a weight for each direction.

Every model here takes ridges on separate columns, so a product that both weights act on appears in
two sets, with the variances a_i / (a_i + b_j)^2 / lambda_1 and b_j / (a_i + b_j)^2 / lambda_2.
Their sum is the wanted variance where either entry is zero or the weights are equal, and has its
slope in both weights there.
"""

import ast
import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._options import whole_number
from bayeslong._typing import Array
from bayeslong.design.expressions import Expression, Scope
from bayeslong.design.names import unalias
from bayeslong.design.splines import Curve, Smooth, call_options
from bayeslong.design.table import Table
from bayeslong.errors import DataError, FormulaError

#: What follows a surface's label in those of the columns that bend along each variable.
_DIRECTIONS = (" {first}", " {second}")
#: The number of basis functions of a margin, as in mgcv.
_DEFAULT_DIMENSION = 5
#: mgcv's bases for which a natural cubic spline stands in.
_NATURAL = ("cr", "cs", "tp", "ts")
#: The points along each side of a surface's default grid.
_GRID_POINTS = 30
#: The options that both margins must share.
_SHARED = ("penalty", "fx")


def whole_label(label: str) -> str:
    """The label of the surface of which `label` names one set of columns, or else `label`."""
    return re.sub("|".join(map(re.escape, _DIRECTIONS)), "", label)


def _products(first: Array, second: Array) -> Array:
    """Each column of `first` times each column of `second`."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def _for_each_margin(name: str, value: Any, shown: str) -> tuple[Any, Any]:
    if isinstance(value, str) or not np.iterable(value):
        return value, value
    if len(value := list(value)) != 2 or name in _SHARED:
        pair = "" if name in _SHARED else ", or a list of two: one for each variable"
        raise FormulaError(f"In {shown}, {name} must be one value{pair}.")
    return value[0], value[1]


def _margin(x: Expression, options: dict[str, Any], shown: str) -> Smooth:
    """A natural cubic spline, as in mgcv's te(), unless the `options` call for another basis."""
    natural = str(options.get("bs", "cr")) in _NATURAL and str(options.get("m", 2)) == "2"
    if str(options.get("k", -1)) == "-1":
        options.pop("k", None)
        options |= {} if "knots" in options else {"k": _DEFAULT_DIMENSION}
    if natural and not options.keys() & {"basis", "degree", "order", "penalize"}:
        own = {name: value for name, value in options.items() if name not in ("bs", "m")}
        if "knots" not in own:
            own["knots"] = whole_number("k", own.pop("k"), 3) - 2
        options = {"basis": "natural", "placement": "distinct"} | own
    margin = Smooth.of_options(x, options, shown)
    if margin.penalize == "ridge":
        raise FormulaError(
            f"{shown}: a surface takes neither penalize='ridge' nor basis='truncated'. Leave that "
            "option out."
        )
    return margin


def _diagonalised(margin: Smooth) -> tuple[Array, Array]:
    """The rotation that makes a margin's penalty diagonal, and that diagonal, from 1 upwards.

    The rotated columns are orthonormal in their values at evenly spread points, as in mgcv.
    """
    knots = margin.state["knots"]
    sizes = [x.shape[1] for x in margin.columns_at(knots)]
    free, size = sum(sizes[:2]), sum(sizes)
    places = np.linspace(0, len(knots) - 1, size, endpoint=margin.basis != "cyclic")
    values = np.hstack(margin.columns_at(np.interp(places, np.arange(len(knots)), knots)))
    rotation = np.linalg.inv(np.linalg.qr(values, mode="r"))
    # The penalty is the sum of squares of the coefficients of the penalised columns.
    _, roots, axes = np.linalg.svd(rotation[free:, free:])
    rotation[:, free:] = rotation[:, free:] @ axes.T
    return rotation, np.r_[np.zeros(free), (roots / roots.min(initial=np.inf)) ** 2]


@dataclass
class Surface(Smooth):
    """One ``te(...)`` term. Its `state` holds those of its `margins`, and its own centring."""

    margins: list[Smooth] = field(default_factory=list)

    @classmethod
    def of_call(cls, call: ast.Call, scope: Scope) -> "Surface":
        shown = unalias(ast.unparse(call), quote=True)
        variables = [Expression(ast.unparse(x), scope) for x in call.args]
        if len(variables) != 2 or variables[0].code == variables[1].code:
            raise FormulaError(
                f"{shown} needs two different variables. For one, write s(x); for more, add terms "
                "or use by=. Options go by keyword, as in te(x, z, knots=4)."
            )
        options = call_options(call, scope)
        by = options.pop("by", None)
        if ast.unparse(call.func) == "s" and str(options.get("k", -1)) != "-1":
            # mgcv's s() counts the whole basis, and its te() that of each margin.
            options["k"] = max(math.ceil(math.sqrt(whole_number("k", options["k"]))), 3)
        pairs = {name: _for_each_margin(name, value, shown) for name, value in options.items()}
        margins = [
            _margin(x, {name: pair[k] for name, pair in pairs.items()}, shown)
            for k, x in enumerate(variables)
        ]
        note = f"{shown} is a product of two splines, the nearest basis here to mgcv's."
        note *= ast.unparse(call.func) == "s" or "bs" in options
        return cls(variables[0], by, penalty=margins[0].penalty, note=note, margins=margins)

    @property
    def variables(self) -> list[Expression]:
        return [margin.x for margin in self.margins]

    @property
    def code(self) -> str:
        return f"te({', '.join(x.code for x in self.variables)})"

    @property
    def _learnt_margins(self) -> list[Smooth]:
        for margin, state in zip(
            self.margins, self.state.setdefault("margins", [{}, {}]), strict=True
        ):
            margin.state, margin.term = state, self.label
        return self.margins

    def _sets(self, columns: list[Array]) -> list[Array]:
        """From the margins' `columns`: the level, the other free ones, and each direction's."""
        if "rotations" not in self.state:
            rotations, diagonals = zip(*map(_diagonalised, self._learnt_margins), strict=True)
            self.state.update(rotations=list(rotations), diagonals=list(diagonals))
        products = _products(*map(np.matmul, columns, self.state["rotations"]))
        products -= self.state.setdefault("centres", products.mean(axis=0))
        a, b = (x.ravel() for x in np.meshgrid(*self.state["diagonals"], indexing="ij"))
        directions = [products[:, x > 0] * np.sqrt(x[x > 0]) / (a + b)[x > 0] for x in (a, b)]
        return [np.ones((len(products), 1)), products[:, a + b == 0][:, 1:], *directions]

    def curves(self, table: Table) -> list[Curve]:
        margins = [margin.curves(table)[0] for margin in self._learnt_margins]
        columns = [np.hstack([x.constant, x.free, x.penalised]) for x in margins]
        multipliers = self._multipliers(table, 2 * math.prod(x.shape[1] for x in columns))
        sets, curves = self._sets(columns), []
        for label, by in multipliers:
            level, free, *directions = (x * by[:, None] for x in sets)
            further = {label + name: x for name, x in zip(_DIRECTIONS, directions, strict=True)}
            curves.append(Curve(label, level, free, free[:, :0], further=further))
        return curves

    def grid(self, points: Any) -> pd.Index:
        """`points`, which has a column for each variable, or else a grid over the fitted ranges."""
        margins, labels = self._learnt_margins, [x.label for x in self.variables]
        if points is None:
            ends = (x.state["knots"][[0, -1]] for x in margins)
            sides = [np.linspace(low, high, _GRID_POINTS) for low, high in ends]
            return pd.MultiIndex.from_product(sides, names=labels)
        named = hasattr(points, "keys")
        frame = pd.DataFrame(points if named or np.ndim(points) == 2 else None)
        if not (set(labels) <= set(frame) if named else frame.shape[1] == 2):
            raise DataError(
                f"The points of {self.label} must be a frame with the columns {labels[0]!r} and "
                f"{labels[1]!r}, or a list of pairs."
            )
        columns = [frame[key] for key in (labels if named else frame)]
        return pd.MultiIndex.from_arrays([x.grid(y) for x, y in zip(margins, columns, strict=True)])

    def basis_at(self, grid: pd.Index) -> Array:
        points = (grid.get_level_values(k).to_numpy() for k in range(2))
        columns = [
            np.hstack(x.columns_at(y)) for x, y in zip(self._learnt_margins, points, strict=True)
        ]
        return np.hstack(self._sets(columns))


def spline_term(call: ast.Call, scope: Scope) -> Smooth:
    """The curve or the surface that a call of s() or te() stands for."""
    is_surface = len(call.args) > 1 or ast.unparse(call.func) == "te"
    return (Surface if is_surface else Smooth).of_call(call, scope)
