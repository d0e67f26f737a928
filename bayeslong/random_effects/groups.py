"""A model's group terms: their factors, their columns, and the levels that rows belong to."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslong._typing import Array, Indices
from bayeslong.core.layout import qualified
from bayeslong.design.columns import Role
from bayeslong.design.expressions import Scope
from bayeslong.design.formula import GroupTerm, parse_formula, split
from bayeslong.design.matrix import Design
from bayeslong.design.names import column_name, unalias
from bayeslong.design.panel import group_codes
from bayeslong.design.table import Table
from bayeslong.errors import BayeslongError, FormulaError
from bayeslong.random_effects.components import CovarianceBlock, VarianceComponents
from bayeslong.random_effects.design import GroupingFactor, RandomEffectsDesign

#: Each row's level, and the labels of the levels.
Levels = tuple[Indices, pd.Index]


def _factors(text: str, shown: str) -> list[tuple[str, ...]]:
    """The columns of each factor that the right side of a bar stands for: a/b is a and a:b."""
    if len(nested := split(text, "/")) > 1:
        factors: list[tuple[str, ...]] = []
        for piece in nested:
            outer = factors[-1] if factors else ()
            factors += [tuple(dict.fromkeys(outer + inner)) for inner in _factors(piece, shown)]
        return factors
    if len(crossed := split(text, ":")) > 1:
        pieces = [_factors(piece, shown) for piece in crossed]
        if all(len(piece) == 1 for piece in pieces):
            return [tuple(dict.fromkeys(name for piece in pieces for name in piece[0]))]
    elif wrapped := re.fullmatch(r"(?:C|factor|as\.factor)?\s*\(([^()]*)\)", text):
        return _factors(wrapped[1].strip(), shown)
    elif re.fullmatch(r"[^\W\d][\w.]*", text):
        return [(column_name(text),)]
    raise FormulaError(
        f"{shown!r} is a malformed group term. The right of its bar must be a column, or columns "
        "joined by : or /, as in (1 | site/subject). For crossed factors write (1 | a) + (1 | b)."
    )


@dataclass(frozen=True)
class _Term:
    key: str
    design: Design
    independent: bool
    part: str


class GroupTerms:
    """The group terms of each part's formula.

    A grouping factor is one factor, whichever parts it enters. Its effects in a part other than
    the mean are named like that part's coefficients, as in ``zero~Intercept``.

    Attributes
    ----------
    columns
        The grouping columns of each factor, by its name.
    designs
        The design of each term's effects, which the model must keep and save with its own.
    """

    def __init__(self, terms: Mapping[str, Sequence[GroupTerm]], scope: Scope) -> None:
        self.columns: dict[str, tuple[str, ...]] = {}
        self.designs: dict[str, Design] = {}
        self._terms: dict[str, list[_Term]] = {}
        for part, term in ((name, x) for name, own in terms.items() for x in own):
            bar = "||" if term.independent else "|"
            shown = unalias(f"({term.effects} {bar} {term.groups})", quote=True)
            try:
                formula = parse_formula(f"~ {term.effects}", allow=())
            except FormulaError as error:
                raise FormulaError(f"{shown!r} is a malformed group term. {error}") from None
            if not len(formula.plain):
                raise FormulaError(
                    f"{shown!r} is a malformed group term: it has no effects. Write 1 on the left "
                    "of the bar for a random intercept."
                )
            key = qualified(part, shown)
            design = self.designs[key] = Design(formula, scope)
            for columns in _factors(term.groups, shown):
                known = (name for name, x in self.columns.items() if set(x) == set(columns))
                name = next(known, ":".join(columns))
                self.columns.setdefault(name, columns)
                self._terms.setdefault(name, []).append(_Term(key, design, term.independent, part))

    def roles(self) -> dict[str, Role]:
        """The grouping columns."""
        return {column: "label" for columns in self.columns.values() for column in columns}

    def learn(self, table: Table) -> dict[str, Array]:
        """Fix the columns of each design, and give their matrices."""
        matrices = {}
        for key, design in self.designs.items():
            try:
                matrices[key] = design.learn(table)
            except BayeslongError as error:
                raise type(error)(f"In {key}: {error}") from None
        for name, effects in self.effects.items():
            if twice := [effect for effect in effects if effects.count(effect) > 1]:
                raise FormulaError(
                    f"The group terms give {name!r} the effect {twice[0]!r} twice. A term has an "
                    f"intercept unless it begins with 0, as in (1 | {name}) + (0 + x | {name})."
                )
        return matrices

    @cached_property
    def effects(self) -> dict[str, list[str]]:
        """The names of each factor's effects."""
        return {
            name: [qualified(term.part, x) for term in terms for x in term.design.names]
            for name, terms in self._terms.items()
        }

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each factor's effects are among those of all factors."""
        end = 0
        return {name: slice(end, end := end + len(x)) for name, x in self.effects.items()}

    @cached_property
    def components(self) -> VarianceComponents:
        blocks = []
        for name, terms in self._terms.items():
            for term in terms:
                names, basis = term.design.names, term.design.transform
                if not term.independent:
                    blocks.append(CovarianceBlock(name, names, basis, term.part))
                    continue
                scales = 1.0 / np.linalg.norm(np.linalg.inv(basis), axis=0)
                blocks += [
                    CovarianceBlock(name, [x], scales[None, [k]], term.part)
                    for k, x in enumerate(names)
                ]
        return VarianceComponents(blocks)

    def stacked(self, matrices: dict[str, Array], rows: int) -> Array:
        """The columns of every effect on the user's scale, given the matrix of each design."""
        pieces = [matrices[term.key] for terms in self._terms.values() for term in terms]
        return np.hstack([np.empty((rows, 0)), *pieces])

    def levels(self, table: Table) -> dict[str, Levels]:
        """The levels of each factor that occur in `table`, in sorted order."""
        levels = {}
        for name, columns in self.columns.items():
            coded = [group_codes(table.frame[column]) for column in columns]
            codes, labels = coded[0]
            for inner, inner_labels in coded[1:]:
                codes = pd.factorize(codes * len(inner_labels) + inner, sort=True)[0]
            if len(columns) > 1:
                example = np.empty(codes.max(initial=-1) + 1, np.intp)
                example[codes] = np.arange(len(codes))
                labels = pd.MultiIndex.from_arrays([x[own[example]] for own, x in coded])
            levels[name] = codes, labels
        return levels

    def random_design(
        self, levels: dict[str, Levels], columns: Array, basis: Array
    ) -> RandomEffectsDesign:
        """The structure of rows with these levels and `stacked` columns, in a block `basis`."""
        working, blocks = columns @ basis, self.components.blocks
        factors = [
            GroupingFactor(
                codes,
                len(labels),
                working[:, self.slices[name]],
                tuple(len(block.effects) for block in blocks if block.group == name),
                tuple(self.components.parts[self.slices[name]]),
            )
            for name, (codes, labels) in levels.items()
        ]
        return RandomEffectsDesign(factors, len(columns))


def same_partition(first: Indices, second: Indices) -> bool:
    """Whether two factors put the rows into the same groups."""
    return bool(first.max() == second.max()) and is_nested(first, second)


def is_nested(inner: Indices, outer: Indices) -> bool:
    """Whether each level of `inner` lies within one level of `outer`."""
    parent = np.empty(inner.max() + 1, np.intp)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def flat_labels(labels: pd.Index) -> pd.Index:
    """The labels of a factor, with those of an interaction as text such as "a:1"."""
    if not isinstance(labels, pd.MultiIndex):
        return labels
    texts = pd.Index([":".join(map(str, x)) for x in labels], name=":".join(map(str, labels.names)))
    return texts if texts.is_unique else pd.Index(list(map(str, labels)), name=texts.name)


def places(new: pd.Index, known: pd.Index) -> Indices:
    """Where each of the `new` labels is among the `known` ones, or -1."""
    plain = known.nlevels == 1
    return known.astype(object).get_indexer(new.astype(object)) if plain else known.get_indexer(new)
