"""When one family's distribution is a special case of another's."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bayeslong.core.embedding import PartColumns, RowOrder, Subspace, not_nested, spanned_subspace
from bayeslong.core.layout import Layout
from bayeslong.core.nesting import Nesting
from bayeslong.engine.linalg import block_diagonal
from bayeslong.errors import DataError
from bayeslong.results.comparison import same_values

if TYPE_CHECKING:
    from bayeslong.regression.family_model import FamilyModel

M = TypeVar("M", bound="FamilyModel")

#: The share of a constant column that may lie outside a design which has an intercept.
_ROUNDING = 1e-9


def _stacked_logits(model: "FamilyModel", order: RowOrder, *, scaled: bool) -> PartColumns:
    """The columns of all of a model's parameters, with its rows repeated for each logit.

    Thresholds can take over a term of the mean, so these parts cannot be compared one by one. If
    `scaled`, the rows come once more, for the log of the scale.
    """
    rows, size, logits = model.rows, len(model.y), len(model.categories or ()) - 1
    working = {part: x[order] for part, x in rows.working.items()}
    offsets = {part: np.broadcast_to(x, size)[order] for part, x in rows.offsets.items()}
    matrix = np.kron(np.eye(logits), working[model.likelihood.wide[0]])
    if "threshold" in working:
        matrix = np.hstack([np.tile(-working["mean"], (logits, 1)), matrix])
    offset = np.tile(offsets["mean"], logits) * (-1 if "threshold" in working else 1)
    if scaled:
        matrix = block_diagonal(matrix, working.get("dispersion", np.empty((size, 0))))
        offset = np.r_[offset, offsets.get("dispersion", np.zeros(size))]
    return PartColumns(matrix, offset)


def _as_one_part(layout: Layout) -> Any:
    """All the parameters, in the form in which `spanned_subspace` reads a design."""
    free = [part.free + layout.slices[name].start for name, part in layout.parts.items()]
    terms = {term: [layout.names.index(x) for x in names] for term, names in layout.terms.items()}
    return SimpleNamespace(transform=layout.transform, terms=terms, free=np.concatenate(free))


class FamilyNesting(Nesting[M]):
    """A model of a family contains those of the family's limits, and those without inflation."""

    @property
    def formula_options(self) -> Mapping[str, str]:  # type: ignore[override]
        return {part: self.model.formula_option(part) for part in self.model.likelihood.parts}

    def columns(self) -> dict[str, PartColumns]:
        rows = self.model.rows
        return {x: PartColumns(rows.working[x], rows.offsets[x]) for x in self.model.layout.parts}

    def _subspaces(self, smaller: Any, order: RowOrder) -> dict[str, Subspace]:
        larger = self.model
        if larger.categories is None:
            return super()._subspaces(smaller, order)
        scaled = any("dispersion" in x.likelihood.parts for x in (smaller, larger))
        null = _stacked_logits(smaller, order, scaled=scaled)
        alternative = _stacked_logits(larger, slice(None), scaled=scaled)
        designs = _as_one_part(smaller.layout), _as_one_part(larger.layout)
        return {"all": spanned_subspace("mean", null, alternative, *designs)}

    def _added_parts(self, smaller: Any, order: RowOrder) -> list[str]:
        null, alternative = smaller.likelihood, self.model.likelihood
        if null.hurdle != alternative.hurdle:
            raise not_nested("only one has a hurdle")
        limits = [alternative.without(part).family for part in alternative.optional]
        if null.family not in (alternative.family, *limits):
            raise not_nested(f"{null.family.name} is no special case of {alternative.family.name}")
        if null.link.name != alternative.link.name:
            raise not_nested(f"their links differ ({null.link.name} and {alternative.link.name})")
        if null.inflated and not alternative.inflated:
            raise not_nested("only the first is zero-inflated")
        sides = (np.broadcast_to(x.data.get("side", 0.0), len(x.y)) for x in (smaller, self.model))
        if not np.array_equal(next(sides)[order], next(sides)):
            raise not_nested("they censor different rows")
        self._require_same_counts(smaller, order)
        added = [part for part in alternative.optional if part not in null.parts]
        for part in added:
            if not self._spans_constant(part):
                raise not_nested(
                    f"the {part} part of the second has no intercept, so it cannot vanish"
                )
        return added

    def _require_same_counts(self, smaller: Any, order: RowOrder) -> None:
        """Refuse a model whose rows stand for other numbers of trials or of observations."""
        models, size = (smaller, self.model), len(self.model.y)
        counts = {
            "trials": [model.response.trials(model.table) for model in models],
            "weights": [model.response.weights(model.table) for model in models],
        }
        for name, values in counts.items():
            first, second = (np.broadcast_to(1.0 if x is None else x, size) for x in values)
            if not same_values(first[order], second):
                raise DataError(
                    f"The two models have different {name}, so they describe different data. Give "
                    f"both the same {name}=."
                )

    def _spans_constant(self, part: str) -> bool:
        """The working columns are orthonormal, so their means are a constant's coordinates."""
        unpenalised = self.model.rows.working[part][:, self.model.designs[part].free]
        return bool(np.sum(unpenalised.mean(axis=0) ** 2) >= 1 - _ROUNDING)
