"""A linear predictor: the recipe that turns any table into its design matrix."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing
from bayeslong._typing import Array, Indices, Mask
from bayeslong.design import rank
from bayeslong.design.aliasing import Aliasing
from bayeslong.design.bases import check_size
from bayeslong.design.coding import TermColumns, is_categorical, label_of, term_columns
from bayeslong.design.columns import Role
from bayeslong.design.expressions import Expression, Scope, require_finite
from bayeslong.design.factors import coded
from bayeslong.design.formula import Formula
from bayeslong.design.names import unalias
from bayeslong.design.surfaces import spline_term
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, FormulaError

# The kinds of column, in order of priority: of two that are aliased, the later kind is left out.
_INTERCEPT, _SPLINE, _PLAIN, _SPLINE_LEVEL, _PENALISED = range(5)
#: A column that is declared a factor, with no contrasts or other settings.
_PLAIN_FACTOR = re.compile(r"(C|factor)\(\w+\)")


@dataclass(frozen=True)
class Block:
    """One curve of a spline term: all its columns, the penalised ones, and a fixed penalty.

    A surface is three of these; see `surfaces.whole_label`.
    """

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
    kinds: list[int] = field(default_factory=list)

    def add(self, values: Array, names: list[str], term: str, kind: int, curve: str = "") -> None:
        self.values.append(values)
        self.names += names
        self.terms += [term] * len(names)
        self.curves += [curve] * len(names)
        self.kinds += [kind] * len(names)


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
        What a summary should say about its splines and the columns that were left out.
    aliasing
        The plain columns that were left out because earlier ones span them, if there are any.
    categorical_codes
        The expressions of the plain terms' factors that are coded by levels.
    """

    def __init__(self, formula: Formula, scope: Scope, offset: Expression | None = None) -> None:
        self.formula, self.scope = formula, scope
        self.smooths = [spline_term(call, scope) for call in formula.smooths]
        self.offsets = [Expression(code, scope) for code in formula.offsets]
        self.offsets += [offset] if offset else []
        self._factors: dict[str, dict[str, Any]] = {code: {} for code in formula.codes}
        self.names: list[str] = []
        self.terms: dict[str, Indices] = {}
        self.blocks: list[Block] = []
        self.notes: list[str] = []
        self.transform = np.empty((0, 0))
        self.aliasing: Aliasing | None = None
        self.categorical_codes: set[str] = set()

    def roles(self) -> dict[str, Role]:
        """The columns that it reads."""
        return merge_roles(
            *(self.scope.roles(code) for code in self.formula.codes),
            *(smooth.roles() for smooth in self.smooths),
            *(offset.roles() for offset in self.offsets),
        )

    @property
    def term_labels(self) -> list[str]:
        """The terms of its formula but the intercept, whether or not they have columns."""
        plain = [unalias(label_of(term)) for term in self.formula.plain if str(term) != "1"]
        return plain + [smooth.label for smooth in self.smooths]

    @property
    def free(self) -> Indices:
        """The columns that carry no penalty."""
        return rank.all_but(len(self.names), [block.penalised for block in self.blocks])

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
        elif _PLAIN_FACTOR.fullmatch(code) and not self.scope.is_callers(code.partition("(")[0]):
            values = inner
        return values, len(pd.Categorical(inner).categories)

    def _terms(self, table: Table) -> list[TermColumns]:
        """Each plain term, with the names and values of its columns."""
        evaluated = {code: self._factor(code, table) for code in self._factors}
        factors = {code: values for code, (values, _) in evaluated.items()}
        widths = {
            term: math.prod(evaluated[f.expr][1] for f in term.factors if f.expr in evaluated)
            for term in self.formula.plain
        }
        widest = unalias(str(max(widths, key=widths.__getitem__, default="")))
        check_size(len(table), sum(widths.values()), f"the formula with {widest!r}")
        self.categorical_codes = {code for code, x in factors.items() if is_categorical(x)}
        return term_columns(self.formula.plain, factors, len(table))

    def _plain_columns(self, table: Table, columns: _Columns, learning: bool) -> None:
        with np.errstate(all="ignore"):
            terms = [(*term, np.isfinite(term[2].sum())) for term in self._terms(table)]
        for term, names, values, finite in terms:
            label = "Intercept" if str(term) == "1" else unalias(label_of(term))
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
                parts = [
                    (curve.constant, _SPLINE_LEVEL, curve.label),
                    (curve.free, _SPLINE, curve.label),
                    (curve.penalised, _PENALISED, curve.label),
                    *((x, _PENALISED, label) for label, x in curve.further.items()),
                ]
                for values, kind, label in parts:
                    names = [f"{curve.label}[{count + k}]" for k in range(values.shape[1])]
                    columns.add(values, names, smooth.label, kind, label)
                    count += len(names)
        check_size(len(table), len(columns.names), "the whole formula")
        matrix = np.empty((len(table), len(columns.names)), order="F")
        np.concatenate([matrix[:, :0], *columns.values], axis=1, out=matrix)
        return matrix, columns

    def _estimated_columns(self, factor: Array, columns: _Columns, rows: int) -> Indices:
        """The columns that get a coefficient. It notes why each of the others does not."""
        kinds, names = np.array(columns.kinds), columns.names
        plain = np.flatnonzero((kinds == _INTERCEPT) | (kinds == _PLAIN))
        independent = plain[rank.independent(factor[:, plain])]
        if len(independent) == len(kinds):
            return independent
        if len(aliased := np.setdiff1d(plain, independent)):
            self.aliasing = Aliasing.of(factor, names, aliased, independent, rows)
            self.notes.append(self.aliasing.note)
        by_priority = np.argsort(kinds, kind="stable")
        free = by_priority[(kinds[by_priority] != _PENALISED) & ~np.isin(by_priority, aliased)]
        estimated = free[rank.independent(factor[:, free])]
        spanned = free[~np.isin(free, estimated)]
        if by_spline := [names[k] for k in spanned if kinds[k] == _PLAIN]:
            self.notes.append(
                f"Dropped, because a spline already spans them: {listing(by_spline)}."
            )
        # That the intercept replaces the level of a plain s(x) goes without saying.
        of_splines = [
            names[k]
            for k in spanned
            if columns.curves[k] and (kinds[k] == _SPLINE or ":" in columns.terms[k])
        ]
        if of_splines:
            self.notes.append(
                f"Spline columns dropped, because other columns span them: {listing(of_splines)}."
            )
        return np.sort(np.r_[estimated, np.flatnonzero(kinds == _PENALISED)]).astype(np.intp)

    def learn(self, table: Table) -> Array:
        """Fix the levels, knots and columns from the fitted rows, and give their matrix."""
        matrix, columns = self._all_columns(table, learning=True)
        if twice := [name for name, count in Counter(columns.names).items() if count > 1]:
            raise DataError(f"The formula gives the column {twice[0]!r} twice. Remove one.")
        self.notes += [smooth.note for smooth in self.smooths if smooth.note]
        factor = rank.triangle(matrix)
        used = self._estimated_columns(factor, columns, len(table))
        self.names = [columns.names[k] for k in used]
        terms, curves = np.array(columns.terms, str)[used], np.array(columns.curves, str)[used]
        penalised = np.array(columns.kinds)[used] == _PENALISED
        self.terms = {term: np.flatnonzero(terms == term) for term in dict.fromkeys(terms.tolist())}
        penalties = {smooth.label: smooth.penalty for smooth in self.smooths}
        self.blocks = [
            Block(curve, where, where[penalised[where]], penalties[terms[where[0]]])
            for curve in dict.fromkeys(curves.tolist())
            if curve and len(where := np.flatnonzero(curves == curve))
        ]
        blocks = [block.penalised for block in self.blocks if len(block.penalised)]
        self.transform = rank.orthonormalizer(factor[:, used], len(table), blocks)
        return matrix if len(used) == matrix.shape[1] else np.asfortranarray(matrix[:, used])

    def matrix(self, table: Table) -> Array:
        """The learnt columns, on other rows. A row that is not `estimable` is NaN."""
        if not len(table):
            return np.empty((0, len(self.names)))
        whole, columns = self._all_columns(table)
        if columns.names == self.names:
            return whole
        places = {name: k for k, name in enumerate(columns.names)}
        matrix = np.asfortranarray(whole[:, [places[name] for name in self.names]])
        if self.aliasing is not None:
            matrix[~self.aliasing.estimable(whole, places)] = np.nan
        return matrix

    def estimable(self, table: Table) -> Mask:
        """Whether each row's predictor is the same whichever aliased columns are left out."""
        if self.aliasing is None or not len(table):
            return np.ones(len(table), dtype=bool)
        columns = _Columns()
        self._plain_columns(table, columns, learning=False)
        places = {name: k for k, name in enumerate(columns.names)}
        return self.aliasing.estimable(np.hstack(columns.values), places)

    def curve(self, block: Block, x: Any) -> tuple[pd.Index, Array]:
        """Values of a curve's variable (by default a grid), and the curve's columns there."""
        term = next(name for name, where in self.terms.items() if block.columns[0] in where)
        smooth = next(smooth for smooth in self.smooths if smooth.label == term)
        used = [int(self.names[k].rpartition("[")[2][:-1]) for k in block.columns]
        return (grid := smooth.grid(x)), smooth.basis_at(grid)[:, used]

    def offset(self, table: Table) -> Array | float:
        """The sum of its offsets."""
        return sum((offset.numbers(table) for offset in self.offsets), 0.0)

    def _expressions(self) -> list[Expression]:
        return [x for smooth in self.smooths for x in smooth.expressions] + self.offsets

    def state(self) -> dict[str, Any]:
        """What `learn` fixed, as plain data."""
        return {
            "names": self.names,
            "terms": self.terms,
            "blocks": [vars(block) for block in self.blocks],
            "notes": self.notes,
            "transform": self.transform,
            "aliasing": self.aliasing and self.aliasing.state(),
            "factors": self._factors,
            "smooths": [smooth.state for smooth in self.smooths],
            "expressions": [expression.state for expression in self._expressions()],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a `state`, in place of learning."""
        self.names, self.terms, self.notes = state["names"], state["terms"], state["notes"]
        self.blocks = [Block(**block) for block in state["blocks"]]
        self.transform = state["transform"]
        self.aliasing = Aliasing(**state["aliasing"]) if state.get("aliasing") else None
        self._factors = {code: state["factors"][code] for code in self._factors}
        for smooth, learnt in zip(self.smooths, state["smooths"], strict=True):
            smooth.state = learnt
        for expression, learnt in zip(self._expressions(), state["expressions"], strict=True):
            expression.state = learnt
