"""The columns of a formula's plain terms, from the values of their factors.

formulaic decides which contrasts each term gets, and names the columns. Asking it takes several
times as long as a small fit, so for numbers and plain categories we ask once what it makes of each
cell of levels, and then look each row up by its cell.
"""

import math
from collections.abc import Mapping
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from bayeslong._typing import Array
from bayeslong.design.evaluation import evaluation_error

#: Beyond this many cells in all terms, a table of them would cost more than it saves.
_MOST_CELLS = 256

#: A term's factors, each with the labels of its levels; a number has None.
_TermLevels = tuple[tuple[str, tuple[str, ...] | None], ...]


class TermColumns(NamedTuple):
    """One term, with the names and values of its columns."""

    term: Term
    names: list[str]
    values: Array


def label_of(term: Term) -> str:
    """A term as the formula wrote it, still aliased."""
    return ":".join(factor.expr for factor in term.factors)


def is_categorical(values: Any) -> bool:
    """Whether a factor's values are categories, with or without contrasts of their own."""
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def _by_formulaic(
    terms: formulaic.SimpleFormula, factors: Mapping[str, Any], rows: int
) -> list[TermColumns]:
    spec = formulaic.ModelSpec(formula=terms, na_action="ignore", output="numpy")
    try:
        built = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=factors)
        values = np.asarray(built, dtype=float)
    except Exception as error:
        raise evaluation_error(" + ".join(factors), error) from error
    names = built.model_spec.column_names
    return [
        TermColumns(term, list(names[where]), values[:, where])
        for term, where in built.model_spec.term_slices.items()
    ]


def _shape(term: _TermLevels) -> dict[str, int]:
    return {code: len(levels) for code, levels in term if levels is not None}


@lru_cache(maxsize=64)
def _cell_columns(terms: tuple[_TermLevels, ...]) -> list[tuple[list[str], Array]]:
    """Each term's names, and its columns in each cell of its levels when all numbers are 1."""
    shapes = [_shape(term) for term in terms]
    ends = np.cumsum([math.prod(shape.values()) for shape in shapes])
    cells = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    levels = {code: labels for term in terms for code, labels in term}
    codes = {code: np.zeros(ends[-1], dtype=int) for code in levels}
    for shape, where in zip(shapes, cells, strict=True):
        for code, grid in zip(shape, np.indices(list(shape.values())), strict=True):
            codes[code][where] = grid.ravel()
    factors = {
        code: np.ones(ends[-1])
        if labels is None
        else pd.Series(pd.Categorical.from_codes(codes[code], pd.Index(labels, dtype=object)))
        for code, labels in levels.items()
    }
    formula = formulaic.SimpleFormula(
        [
            Term([Factor(x, eval_method="literal" if x == "1" else "lookup") for x, _ in term])
            for term in terms
        ]
    )
    built = _by_formulaic(formula, factors, ends[-1])
    return [(x.names, x.values[where].copy()) for x, where in zip(built, cells, strict=True)]


def _levels_by_term(
    terms: formulaic.SimpleFormula, factors: Mapping[str, Any]
) -> tuple[_TermLevels, ...] | None:
    """The levels in each term, if every factor is a column of numbers or of plain categories."""
    levels: dict[str, tuple[str, ...] | None] = {"1": None}
    for code, values in factors.items():
        if type(values) is np.ndarray and values.ndim == 1:
            levels[code] = None
        elif type(values) is pd.Series and is_categorical(values):
            levels[code] = labels = tuple(map(str, values.dtype.categories.tolist()))
            if len(set(labels)) < len(labels):
                return None
    if any(factor.expr not in levels for term in terms for factor in term.factors):
        return None
    return tuple(tuple((x.expr, levels[x.expr]) for x in term.factors) for term in terms)


def term_columns(
    terms: formulaic.SimpleFormula, factors: Mapping[str, Any], rows: int
) -> list[TermColumns]:
    """The columns of each of `terms`, given the values of their `factors` in so many `rows`."""
    levels = _levels_by_term(terms, factors)
    if levels is None:
        return _by_formulaic(terms, factors, rows)
    shapes = [_shape(term) for term in levels]
    if not any(shapes):
        numbers = {"1": np.ones(rows), **factors}
        return [
            TermColumns(
                term,
                ["Intercept" if str(term) == "1" else label_of(term)],
                reduce(np.multiply, [numbers[x.expr] for x in term.factors])[:, None],
            )
            for term in terms
        ]
    if sum(math.prod(shape.values()) for shape in shapes) > _MOST_CELLS:
        return _by_formulaic(terms, factors, rows)
    columns = []
    for term, shape, (names, by_cell) in zip(terms, shapes, _cell_columns(levels), strict=True):
        cell = np.zeros(rows, dtype=np.intp)
        for code, size in shape.items():
            cell = cell * size + factors[code].array.codes
        values = by_cell.T.take(cell, axis=1)
        for code in (x.expr for x in term.factors if x.expr in factors and x.expr not in shape):
            values *= factors[code]
        columns.append(TermColumns(term, list(names), values.T))
    return columns
