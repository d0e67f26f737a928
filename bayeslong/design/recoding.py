"""A design's terms under sum-to-zero coding, whatever coding its formula gave them."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import HelmertContrasts

from bayeslong._typing import Array
from bayeslong.design.matrix import Design
from bayeslong.design.names import unalias
from bayeslong.design.table import Table

#: A column takes part in an alias if it makes up this share of the aliased column's length.
_INVOLVED = 1e-6


def term_factors(design: Design) -> dict[str, frozenset[str]]:
    """The factors of each plain term but the intercept, by the term's label."""
    codes = [[x.expr for x in term.factors] for term in design.formula.plain if str(term) != "1"]
    return {unalias(":".join(factors)): frozenset(factors) for factors in codes}


class _Orthonormal(HelmertContrasts):
    """Contrasts of unit length, so that Satterthwaite's df do not depend on the levels' order."""

    @HelmertContrasts.override
    def _get_coding_matrix(
        self, levels: Any, reduced_rank: bool = True, sparse: bool = False
    ) -> Any:
        matrix = np.asarray(super()._get_coding_matrix(levels, reduced_rank))
        return matrix / np.linalg.norm(matrix, axis=0)


class _BalancedDesign(Design):
    """The plain terms of `design`, with orthonormal contrasts that sum to zero for each factor."""

    def __init__(self, design: Design) -> None:
        super().__init__(replace(design.formula, smooths=(), offsets=()), design.scope)
        self._factors = copy.deepcopy(design.state()["factors"])

    def _factor(self, code: str, table: Table) -> tuple[Any, int]:
        values, width = super()._factor(code, table)
        inner = getattr(values, "__wrapped__", values)
        if not isinstance(getattr(inner, "dtype", None), pd.CategoricalDtype):
            return values, width
        codes = pd.Series(pd.Categorical(inner).codes).astype("category")
        return TRANSFORMS["C"](codes, _Orthonormal()), width


def balanced_contrasts(design: Design, table: Table) -> dict[str, Array]:
    """Each plain term's coefficients under sum-to-zero coding, as combinations of the design's.

    With Z the recoded matrix and X the design's own, they are the rows of (Z'Z)^-1 Z'X. A term is
    left out if it is not estimable under that coding.
    """
    if not (factors := term_factors(design)):
        return {}
    balanced = _BalancedDesign(design)
    z, rows = balanced.learn(table), len(table)
    # Rows that a model leaves unmodelled may not be estimable.
    x = np.nan_to_num(design.matrix(table))
    contrasts = balanced.transform @ ((z @ balanced.transform).T @ x / rows)
    unknown = np.zeros(z.shape[1], bool)
    if (aliasing := balanced.aliasing) is not None:
        shares = np.abs(aliasing.combinations) * np.linalg.norm(z, axis=0)[:, None]
        unknown = (shares > _INVOLVED * aliasing.lengths).any(axis=1)
    return {
        term: contrasts[where]
        for term, where in balanced.terms.items()
        if term in factors and not unknown[where].any()
    }
