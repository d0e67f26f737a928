"""A linear predictor: the recipe that turns any table into its design matrix."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor

from bayeslong._checks import listing, plural
from bayeslong._typing import Array, Indices
from bayeslong.design import rank
from bayeslong.design.columns import Role
from bayeslong.design.expressions import (
    Expression,
    Scope,
    column_name,
    evaluation_error,
    require_finite,
    unalias,
)
from bayeslong.design.formula import Formula
from bayeslong.design.splines import Smooth, check_size
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError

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

    def _check_size(self, frame: pd.DataFrame) -> None:
        def width(code: str) -> int:
            coded = code.startswith(("C(", "factor("))
            column = frame.get(
                code.partition("(")[2].partition(",")[0].strip(" )") if coded else code
            )
            categorical = column is not None and (coded or column.dtype.kind not in "biuf")
            return int(column.nunique()) if categorical and column is not None else 1

        widths = {
            unalias(str(term)): int(np.prod([float(width(f.expr)) for f in term.factors]))
            for term in self.formula.plain
        }
        widest = max(widths, key=widths.__getitem__, default="")
        check_size(len(frame), sum(widths.values()), f"the formula with {widest!r}")

    def _plain_columns(self, table: Table, columns: _Columns, learning: bool) -> None:
        codes = self.formula.codes
        if not codes:
            width = len(self.formula.plain)
            columns.add(
                np.ones((len(table), width)), ["Intercept"][:width], "Intercept", _INTERCEPT
            )
            return
        frame = self.scope.frame(table, codes)
        if learning:
            self._check_size(frame)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                built = self._spec.get_model_matrix(frame, context=self.scope.namespace())
                values = np.asarray(built, dtype=float)
        except Exception as error:
            raise evaluation_error(" + ".join(codes), error) from error
        self._spec = built.model_spec
        for term, where in self._spec.term_slices.items():
            label = "Intercept" if str(term) == "1" else unalias(str(term))
            names = [unalias(name) for name in self._spec.column_names[where]]
            read = [
                name for f in term.factors if f.expr in codes for name in self.scope.roles(f.expr)
            ]
            if learning and not names:
                raise DataError(
                    f"The term {label!r} has no columns: {listing(read)} has only one level in "
                    "these rows. Remove it from the formula."
                )
            if not np.isfinite(values[:, where].sum()):
                for name, column in zip(names, values[:, where].T, strict=True):
                    require_finite(column, name, table, read)
            columns.add(values[:, where], names, label, _INTERCEPT if str(term) == "1" else _PLAIN)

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
        if twice := [name for name in set(columns.names) if columns.names.count(name) > 1]:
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
        return matrix[:, [columns.names.index(name) for name in self.names]]

    def curve(self, block: Block, x: Array | None) -> tuple[pd.Index, Array]:
        """Values of a curve's variable (by default a grid over its range), and its columns there."""
        term = next(name for name, where in self.terms.items() if block.columns[0] in where)
        smooth = next(smooth for smooth in self.smooths if smooth.label == term)
        x = np.linspace(*smooth.state["knots"][[0, -1]], 100) if x is None else x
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
            "transforms": dict(self._spec.transform_state),
            "categories": {
                code: list(state["categories"])
                for code, (kind, state) in self._spec.encoder_state.items()
                if "categories" in state
            },
            "smooths": [smooth.state for smooth in self.smooths],
            "expressions": [expression.state for expression in self._expressions()],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a `state`, in place of learning."""
        self.names, self.terms, self.notes = state["names"], state["terms"], state["notes"]
        self.blocks = [Block(**block) for block in state["blocks"]]
        self.transform = state["transform"]
        self._spec = self._spec.update(
            transform_state=state["transforms"],
            encoder_state={
                code: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for code, levels in state["categories"].items()
            },
        )
        for smooth, found in zip(self.smooths, state["smooths"], strict=True):
            smooth.state = found
        for expression, found in zip(self._expressions(), state["expressions"], strict=True):
            expression.state = found


def _aliasing(factor: Array, column: int, earlier: Indices, names: list[str]) -> str:
    if not factor[:, column].any():
        return f"{names[column]!r} is zero in every row"
    others = [column_name(names[k]) for k in rank.partners(factor, column, earlier)]
    if others == ["Intercept"]:
        return f"{names[column]!r} is constant, like 'Intercept'"
    return f"{names[column]!r} is a combination of {listing(others, 6)}"
