"""The term ``index(x1, x2, ...)``: its covariates, and its place in the mean's design."""

import ast
import re
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayeslong._messages import listing, nearest, show
from bayeslong._typing import Array, Indices
from bayeslong.design import rank
from bayeslong.design.columns import Role
from bayeslong.design.expressions import Expression, Scope
from bayeslong.design.formula import Formula, parse_formula, with_terms_replaced
from bayeslong.design.matrix import Design
from bayeslong.design.names import unalias
from bayeslong.design.splines import Curve, Smooth, check_size
from bayeslong.design.table import Table
from bayeslong.errors import BayeslongError, DataError, FormulaError
from bayeslong.models.single_index.curve import Projection, TruncatedPowerBasis

#: The curve's label among the splines.
LABEL = "f(index)"

_OPTIONS = {"knots": 10, "degree": 2, "penalty": None}

#: A covariate with fewer distinct values than this is not continuous.
CONTINUOUS = 6


class _Placeholder(Smooth):
    """The curve at a fixed direction. It names the columns, and conditions them for any other."""

    index: "IndexTerm"

    @classmethod
    def of(cls, index: "IndexTerm", options: dict[str, Any], scope: Scope, shown: str) -> Self:
        smooth = cls(Expression("0", scope), basis="truncated", penalize="ridge", **options)
        smooth._validate(shown)
        smooth.index = index
        return smooth

    def interior_knots(self, s: Array) -> Array:
        return self._place_knots(s)[1:-1]

    @property
    def label(self) -> str:
        return LABEL

    def roles(self) -> dict[str, Role]:
        return self.index.covariates.roles()

    def curves(self, table: Table) -> list[Curve]:
        z = self.index.whitened(self.index.covariates.matrix(table))
        s, count = z.sum(axis=1) / np.sqrt(z.shape[1]), self.degree + 1 + self.index.knots
        check_size(len(s), count, LABEL)
        if "knots" not in self.state:
            self.state["knots"] = self.interior_knots(s)
            centred = TruncatedPowerBasis.centred(
                self.state["knots"], self.degree, np.arange(count), s
            )
            self.state["centres"] = centred.centres
        basis = TruncatedPowerBasis(
            self.state["knots"], self.degree, np.arange(count), self.state["centres"]
        )
        return [Curve(LABEL, *np.hsplit(basis.columns(s), [1, self.degree + 1]))]


def _covariate(node: ast.expr, shown: str) -> str:
    code = ast.unparse(node)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        raise FormulaError(
            f"{shown} adds covariates. Separate them by commas, as in index(x1, x2); for their sum "
            f"as one covariate, write I({unalias(code, quote=True)})."
        )
    if isinstance(node, ast.Constant | ast.Starred):
        raise FormulaError(f"{shown}: {code} is not a column. Write index(x1, x2), with no quotes.")
    return code if isinstance(node, ast.Name | ast.Call | ast.Attribute) else f"I({code})"


def _options(call: ast.Call, scope: Scope, shown: str) -> dict[str, Any]:
    options: dict[str, Any] = dict(_OPTIONS)
    for keyword in call.keywords:
        if keyword.arg not in _OPTIONS:
            raise FormulaError(
                f"{shown} has the unknown option {keyword.arg!r}."
                f"{nearest(keyword.arg, _OPTIONS)} The options are {listing(_OPTIONS)}."
            )
        options[keyword.arg] = scope.constant(keyword.value)
    rules = {
        "knots": (
            np.ndim(options["knots"]) or options["knots"] is None,
            "a count, since they move",
        ),
        "degree": (
            np.array_equal(options["degree"], 1),
            "2 or more, so that the curve has a slope",
        ),
        "penalty": (np.array_equal(options["penalty"], 0), "positive, or None to estimate it"),
    }
    for name, (broken, rule) in rules.items():
        if broken:
            raise FormulaError(f"{shown}: {name}={show(options[name])} must be {rule}.")
    return options


class IndexTerm:
    """The one index of a formula. It adds its curve to the design of the `mean`.

    Attributes
    ----------
    covariates
        Their design, which begins with an intercept that is not part of the index.
    """

    def __init__(self, formula: Formula, mean: Design, scope: Scope) -> None:
        if len(formula.indexes) != 1:
            raise FormulaError(
                f"A SingleIndexModel needs one index() term, as in y ~ index(x1, x2) + (1 | g), "
                f"but this formula has {len(formula.indexes)}. Without one, use GLM or GLMM."
            )
        (call,) = formula.indexes
        shown = unalias(ast.unparse(call), quote=True)
        self.codes = [_covariate(node, shown) for node in call.args]
        if twice := [code for code in self.codes if self.codes.count(code) > 1]:
            raise FormulaError(f"{shown} has {unalias(twice[0])!r} twice. Remove one.")
        terms = unalias(" + ".join(self.codes), quote=True)
        self.covariates, self.mean = Design(parse_formula(f"~ {terms}", allow=()), scope), mean
        options = _options(call, scope, shown)
        self.smooth = _Placeholder.of(self, options, scope, shown)
        self.knots = int(options["knots"])
        mean.smooths.append(self.smooth)

    def learn(self, table: Table) -> Array:
        """Fix the covariates' columns, and give their matrix."""
        try:
            matrix = self.covariates.learn(table)
        except BayeslongError as error:
            raise type(error)(f"In index(): {error}") from None
        counts = [len(np.unique(column)) for column in matrix.T[1:]]
        if max(counts) < CONTINUOUS:
            raise DataError(
                f"The index has no continuous covariate: none of {listing(self.columns)} has "
                f"{CONTINUOUS} or more distinct values. A curve then fits any direction equally "
                "well. Add a continuous covariate, or use these as plain terms."
            )
        self.smooth.state["correction"] = float(np.sqrt(1 - 1 / len(table)))
        return matrix

    def require_apart(self, covariates: Array, mean: Array) -> None:
        """Refuse other terms of the mean that repeat the covariates."""
        others = np.setdiff1d(self.mean.free, self.curve_columns)
        others = others[np.ptp(mean[:, others], axis=0) > 0]
        factor, first = rank.triangle(np.hstack([covariates, mean[:, others]])), covariates.shape[1]
        level = len(rank.independent(factor[:, [0, *range(first, factor.shape[1])]]))
        kept = rank.independent(factor)
        if len(kept) < first + level - 1:
            lost = others[np.setdiff1d(np.arange(first, factor.shape[1]), kept) - first]
            raise DataError(
                f"{listing(self.mean.names[k] for k in lost)} is both a term of the mean and a "
                "covariate of the index, or a combination of those, so their effects cannot be "
                "told apart. Keep it in one of the two."
            )

    @property
    def columns(self) -> list[str]:
        return self.covariates.names[1:]

    @property
    def names(self) -> list[str]:
        """The direction's components, as parameters."""
        return [f"index~{column}" for column in self.columns]

    @property
    def curve_columns(self) -> Indices:
        """The curve's columns in the design of the mean."""
        return self.mean.terms[LABEL]

    @cached_property
    def included(self) -> Indices:
        return np.array(
            [int(self.mean.names[k].rpartition("[")[2][:-1]) for k in self.curve_columns]
        )

    @property
    def whitening(self) -> Array:
        """W, such that the covariates' matrix times W has mean zero and sample covariance I."""
        return self.covariates.transform[:, 1:] * self.smooth.state["correction"]

    def whitened(self, covariates: Array) -> Array:
        return covariates @ self.whitening

    def alpha(self, direction: Array) -> tuple[Array, Array]:
        """The unit direction in the original units, and its derivative by the whitened one."""
        square = self.whitening[1:]
        length = np.linalg.norm(alpha := square @ direction)
        alpha = alpha / length
        return alpha, (square - np.outer(alpha, alpha @ square)) / length

    def direction(self, alpha: Array) -> Array:
        """The inverse of `alpha`."""
        direction = np.linalg.solve(self.whitening[1:], alpha)
        return direction / np.linalg.norm(direction)

    def direction_jacobian(self, alpha: Array) -> Array:
        """The derivative of `direction` by `alpha`."""
        inverse, direction = np.linalg.inv(self.whitening[1:]), self.direction(alpha)
        return (inverse - np.outer(direction, direction @ inverse)) / np.linalg.norm(
            inverse @ alpha
        )

    def oriented(self, direction: Array) -> Array:
        """`direction` or its opposite, whichever has a positive first component in `alpha`."""
        return -direction if self.whitening[1] @ direction < 0 else direction

    def location(self, direction: Array) -> tuple[float, float]:
        """The mean and standard deviation of the covariates times `alpha`."""
        weights = self.whitening @ direction
        length = float(np.linalg.norm(weights[1:]))
        return -weights[0] / length, 1.0 / length

    def projection(self, z: Array, direction: Array) -> Projection:
        """The curve along `direction`, with its knots at the quantiles of the index."""
        s = z @ direction
        knots = self.smooth.interior_knots(s)
        return Projection(
            direction, TruncatedPowerBasis.centred(knots, self.smooth.degree, self.included, s)
        )

    def replaced(self, formula: str, terms: list[str]) -> str:
        """`formula` with other `terms` in place of the index."""
        return with_terms_replaced(
            formula, lambda term: " + ".join(terms) if re.match(r"index\s*\(", term) else term
        )
