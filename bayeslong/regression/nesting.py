"""When one family's distribution is a special case of another's."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from bayeslong.core.embedding import PartColumns, RowOrder, not_nested
from bayeslong.core.nesting import Nesting
from bayeslong.errors import DataError
from bayeslong.results.comparison import same_values

if TYPE_CHECKING:
    from bayeslong.regression.family_model import FamilyModel

M = TypeVar("M", bound="FamilyModel")

#: The share of a constant column that may lie outside a design which has an intercept.
_ROUNDING = 1e-9


class FamilyNesting(Nesting[M]):
    """A model of a family contains those of its limit at no dispersion, and those without zeros."""

    formula_options: ClassVar[Mapping[str, str]] = {"zero": "zero_inflation"}

    def columns(self) -> dict[str, PartColumns]:
        rows = self.model.rows
        return {x: PartColumns(rows.working[x], rows.offsets[x]) for x in self.model.layout.parts}

    def _added_parts(self, smaller: Any, order: RowOrder) -> list[str]:
        null, alternative = smaller.likelihood, self.model.likelihood
        if null.family not in (alternative.family, alternative.family.limit):
            raise not_nested(f"{null.family.name} is no special case of {alternative.family.name}")
        if null.link.name != alternative.link.name:
            raise not_nested(f"their links differ ({null.link.name} and {alternative.link.name})")
        if null.inflated and not alternative.inflated:
            raise not_nested("only the first is zero-inflated")
        self._require_same_counts(smaller, order)
        added = [part for part in alternative.parts if part not in null.parts]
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
