"""A linear predictor: the recipe that turns any table into its design matrix."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from bayeslong._checks import listing, plural
from bayeslong._typing import Array, Indices
from bayeslong.design import rank
from bayeslong.design.columns import Role
from bayeslong.design.evaluation import evaluation_error
from bayeslong.design.expressions import Expression, Scope, require_finite
from bayeslong.design.formula import Formula
from bayeslong.design.functions import check_size, coded
from bayeslong.design.names import column_name, unalias
from bayeslong.design.splines import Smooth
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, FormulaError

# The order in which columns claim their place when some are aliased.
_INTERCEPT, _SPLINE, _PLAIN, _SPLINE_LEVEL, _PENALISED = range(5)


@dataclass(frozen=True)
class Block:
    """One curve of a spline term: all its columns, the penalised ones, and a fixed penalty."""

    label: str
    columns: Indices
    penalised: Indices
    penalty: float | None


@dataclass
class _Columns:
    values: list[Array] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    curves: list[str] = field(default_factory=list)
    ranks: list[int] = field(default_factory=list)

    def add(self, values: Array, names: list[str], term: str, order: int, curve: str = "") -> None:
        self.values.append(values)
        self.names += names
        self.terms += [term] * len(names)
        self.curves += [curve] * len(names)
        self.ranks += [order] * len(names)


class Design:
    """One formula's right side. `learn` fixes its columns; `matrix` rebuilds them for new rows.

    Attributes
    ----------
    names
        The label of each column, as formulaic gives it.
    terms
        The columns of each term.
    blocks
        The curves of its spline terms.
    transform
        T, such that ``matrix @ T`` is well conditioned; coefficients are T times those on it.
    notes
        What a summary should say about dropped columns.
    """

    def __init__(self, formula: Formula, scope: Scope, offset: Expression | None = None) -> None:
        self.formula, self.scope = formula, scope
        self.smooths = [Smooth.of_call(call, scope) for call in formula.smooths]
        self.offsets = [Expression(code, scope) for code in formula.offsets]
        self.offsets += [offset] if offset else []
        self._spec = formulaic.ModelSpec(formula=formula.plain, na_action="ignore", output="numpy")
        self._factors: dict[str, dict[str, Any]] = {code: {} for code in formula.codes}
        self.names: list[str] = []
        self.terms: dict[str, Indices] = {}
        self.blocks: list[Block] = []
        self.notes: list[str] = []
        self.transform = np.empty((0, 0))

    def roles(self) -> dict[str, Role]:
        """The columns that it reads."""
        return merge_roles(
            *(self.scope.roles(code) for code in self.formula.codes),
            *(smooth.roles() for smooth in self.smooths),
            *(offset.roles() for offset in self.offsets),
        )

    @property
    def free(self) -> Indices:
        """The columns that carry no penalty."""
        taken = [column for block in self.blocks for column in block.penalised]
        return np.setdiff1d(np.arange(len(self.names)), taken)

    def _factor(self, code: str, table: Table) -> tuple[Any, int]:
        """One factor's values, as formulaic takes them, and how many columns they can make."""
        state, label = self._factors[code], unalias(code)
        values = self.scope.evaluate(code, table, state)
        inner = values.__wrapped__ if hasattr(values, "__formulaic_metadata__") else values
        if isinstance(inner, dict) and inner:
            return values, len(inner)
        if np.isscalar(inner) or isinstance(inner, list):
            values = inner = pd.Series(inner, None if np.iterable(inner) else table.frame.index)
        shape: Any = getattr(inner, "shape", ())
        if shape[:1] != (len(table),) or len(shape) > 2:
            raise FormulaError(f"The term {label!r} must give one value for each row.")
        if len(shape) == 2:
            return values, shape[1]
        if inner.dtype.kind in "biuf":
            return np.asarray(inner, dtype=float), 1
        if inner.dtype.kind == "c":
            raise FormulaError(f"The term {label!r} gives complex numbers. Make it real.")
        if values is inner:  # C() has fixed its own levels
            values = inner = coded(pd.Series(inner), state, label)
        return values, len(pd.Categorical(inner).categories)

    def _terms(self, table: Table) -> list[tuple[Term, list[str], Array]]:
        """Each plain term, with the names and values of its columns."""
        found = {code: self._factor(code, table) for code in self._factors}
        factors = {code: values for code, (values, _) in found.items()}
        widths = {
            term: math.prod(found[f.expr][1] for f in term.factors if f.expr in found)
            for term in self.formula.plain
        }
        widest = unalias(str(max(widths, key=widths.__getitem__, default="")))
        check_size(len(table), sum(widths.values()), f"the formula with {widest!r}")
        if all(type(x) is np.ndarray and x.ndim == 1 for x in factors.values()):
            factors["1"] = np.ones(len(table))
            if all(f.expr in factors for term in widths for f in term.factors):
                # Products of numbers need none of formulaic's coding, or its copies.
                return [
                    (
                        term,
                        ["Intercept" if str(term) == "1" else _label(term)],
                        reduce(np.multiply, [factors[f.expr] for f in term.factors])[:, None],
                    )
                    for term in widths
                ]
        try:
            built = self._spec.get_model_matrix(table.frame[[]], context=factors)
            values = np.asarray(built, dtype=float)
        except Exception as error:
            raise evaluation_error(" + ".join(self._factors), error) from error
        self._spec = spec = built.model_spec
        return [
            (term, list(spec.column_names[where]), values[:, where])
            for term, where in spec.term_slices.items()
        ]

    def _plain_columns(self, table: Table, columns: _Columns, learning: bool) -> None:
        with np.errstate(all="ignore"):
            terms = [(*term, np.isfinite(term[2].sum())) for term in self._terms(table)]
        for term, names, values, finite in terms:
            label = "Intercept" if str(term) == "1" else unalias(_label(term))
            names = [unalias(name) for name in names]
            if not finite or (learning and not names):
                codes = [f.expr for f in term.factors if f.expr in self._factors]
                read = list(merge_roles(*map(self.scope.roles, codes)))
                if not names:
                    raise DataError(
                        f"The term {label!r} has no columns: {listing(read)} has only one level "
                        "in these rows, or other terms repeat it. Remove it from the formula."
                    )
                for name, column in zip(names, values.T, strict=True):
                    require_finite(column, name, table, read)
            columns.add(values, names, label, _INTERCEPT if str(term) == "1" else _PLAIN)

    def _all_columns(self, table: Table, learning: bool = False) -> tuple[Array, _Columns]:
        columns = _Columns()
        self._plain_columns(table, columns, learning)
        for smooth in self.smooths:
            for curve in smooth.curves(table):
                count = 0
                parts = (curve.constant, curve.free, curve.penalised)
                for values, order in zip(parts, (_SPLINE_LEVEL, _SPLINE, _PENALISED), strict=True):
                    names = [f"{curve.label}[{count + k}]" for k in range(values.shape[1])]
                    columns.add(values, names, smooth.label, order, curve.label)
                    count += len(names)
        check_size(len(table), len(columns.names), "the whole formula")
        matrix = np.empty((len(table), len(columns.names)), order="F")
        np.concatenate([matrix[:, :0], *columns.values], axis=1, out=matrix)
        return matrix, columns

    def _kept(self, factor: Array, columns: _Columns, rows: int, drop_aliased: bool) -> Indices:
        ranks = np.array(columns.ranks)
        plain = np.flatnonzero((ranks == _INTERCEPT) | (ranks == _PLAIN))
        usable = plain[rank.independent(factor[:, plain])]
        if aliased := [int(k) for k in np.setdiff1d(plain, usable)]:
            causes = [_aliasing(factor, k, usable[usable < k], columns.names) for k in aliased[:4]]
            if not drop_aliased:
                few = f" There are only {plural(rows, 'row')}." if rows < len(plain) else ""
                raise DataError(
                    f"The design has aliased (collinear) columns: {'; '.join(causes)}.{few} Their "
                    "coefficients cannot be told apart. Remove a term, or pool empty cells."
                )
            self.notes.append(f"Dropped as aliased: {listing(columns.names[k] for k in aliased)}.")
        order = [k for k in np.argsort(ranks, kind="stable") if ranks[k] != _PENALISED]
        order = [k for k in order if k not in aliased]
        kept = np.array(order, dtype=np.intp)[rank.independent(factor[:, order])]
        if spanned := [columns.names[k] for k in order if k not in kept and ranks[k] == _PLAIN]:
            self.notes.append(f"Dropped, because a spline already spans them: {listing(spanned)}.")
        lost = [k for k in order if k not in kept and columns.curves[k]]
        if idle := [
            columns.names[k] for k in lost if ranks[k] == _SPLINE or ":" in columns.terms[k]
        ]:
            self.notes.append(
                f"Spline columns dropped, because other columns span them: {listing(idle)}."
            )
        return np.sort(np.r_[kept, np.flatnonzero(ranks == _PENALISED)]).astype(np.intp)

    def learn(self, table: Table, *, drop_aliased: bool = False) -> Array:
        """Fix the levels, knots and columns from the fitted rows, and give their matrix."""
        matrix, columns = self._all_columns(table, learning=True)
        if twice := [name for name, count in Counter(columns.names).items() if count > 1]:
            raise DataError(f"The formula gives the column {twice[0]!r} twice. Remove one.")
        factor = rank.triangle(matrix)
        kept = self._kept(factor, columns, len(table), drop_aliased)
        self.names = [columns.names[k] for k in kept]
        terms, curves = np.array(columns.terms, str)[kept], np.array(columns.curves, str)[kept]
        penalised = np.array(columns.ranks)[kept] == _PENALISED
        self.terms = {term: np.flatnonzero(terms == term) for term in dict.fromkeys(terms.tolist())}
        penalties = {smooth.label: smooth.penalty for smooth in self.smooths}
        self.blocks = [
            Block(curve, where, where[penalised[where]], penalties[terms[where[0]]])
            for curve in dict.fromkeys(curves.tolist())
            if curve and len(where := np.flatnonzero(curves == curve))
        ]
        blocks = [block.penalised for block in self.blocks if len(block.penalised)]
        self.transform = rank.orthonormalizer(factor[:, kept], len(table), blocks)
        return matrix if len(kept) == matrix.shape[1] else np.asfortranarray(matrix[:, kept])

    def matrix(self, table: Table) -> Array:
        """The learnt columns, on other rows."""
        if not len(table):
            return np.empty((0, len(self.names)))
        matrix, columns = self._all_columns(table)
        if columns.names == self.names:
            return matrix
        places = {name: k for k, name in enumerate(columns.names)}
        return np.asfortranarray(matrix[:, [places[name] for name in self.names]])

    def curve(self, block: Block, x: Array | None) -> tuple[pd.Index, Array]:
        """Values of a curve's variable (by default a grid), and the curve's columns there."""
        term = next(name for name, where in self.terms.items() if block.columns[0] in where)
        smooth = next(smooth for smooth in self.smooths if smooth.label == term)
        knots = smooth.state["knots"]
        x = np.linspace(knots[0], knots[-1], 100) if x is None else x
        kept = [int(self.names[k].rpartition("[")[2][:-1]) for k in block.columns]
        return pd.Index(x, name=smooth.x.label), smooth.basis_at(x)[:, kept]

    def offset(self, table: Table) -> Array | float:
        """The sum of its offsets."""
        return sum((offset.numbers(table) for offset in self.offsets), 0.0)

    def _expressions(self) -> list[Expression]:
        inner = [part for smooth in self.smooths for part in (smooth.x, smooth.by) if part]
        return inner + self.offsets

    def state(self) -> dict[str, Any]:
        """What `learn` found, as plain data."""
        return {
            "names": self.names,
            "terms": self.terms,
            "blocks": [vars(block) for block in self.blocks],
            "notes": self.notes,
            "transform": self.transform,
            "factors": self._factors,
            "smooths": [smooth.state for smooth in self.smooths],
            "expressions": [expression.state for expression in self._expressions()],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a `state`, in place of learning."""
        self.names, self.terms, self.notes = state["names"], state["terms"], state["notes"]
        self.blocks = [Block(**block) for block in state["blocks"]]
        self.transform = state["transform"]
        self._factors = {code: state["factors"][code] for code in self._factors}
        for smooth, found in zip(self.smooths, state["smooths"], strict=True):
            smooth.state = found
        for expression, found in zip(self._expressions(), state["expressions"], strict=True):
            expression.state = found


def _label(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _aliasing(factor: Array, column: int, earlier: Indices, names: list[str]) -> str:
    if not factor[:, column].any():
        return f"{names[column]!r} is zero in every row"
    others = [column_name(names[k]) for k in rank.partners(factor, column, earlier)]
    if others == ["Intercept"]:
        return f"{names[column]!r} is constant, like 'Intercept'"
    return f"{names[column]!r} is a combination of {listing(others, 6)}"
