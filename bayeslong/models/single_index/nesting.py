"""The models that a single-index model contains."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bayeslong._typing import Array
from bayeslong.core.embedding import SPAN_TOLERANCE, Embedding, not_nested
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.nesting import MixedNesting
from bayeslong.regression.family_model import FamilyModel
from bayeslong.results.comparison import same_values

if TYPE_CHECKING:
    from bayeslong.models.single_index.model import SingleIndexModel

#: Singular values of unit columns below this share of the largest are rounding error.
_RANK_TOLERANCE = 1e-10
#: What centring leaves of a constant column is shorter than this.
_ROUNDING = 1e-12

_NOT_SPANNED = "the terms of the second do not span those of the first"
_ROUGH_GUIDE = (
    "A penalised curve with an estimated direction has no exact degrees of freedom, so this "
    "p-value is a rough guide, and tends to be too small. bl.anova(smaller, larger, "
    "replicates=999) gives a bootstrap p-value, which holds its level."
)


def _spans(basis: Array, columns: Array) -> bool:
    """Whether `basis` and an intercept span `columns`."""
    basis = np.column_stack([np.ones(len(basis)), basis - basis.mean(axis=0)])
    basis = basis / np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
    columns = columns - columns.mean(axis=0)
    residual = columns - basis @ np.linalg.lstsq(basis, columns, rcond=_RANK_TOLERANCE)[0]
    allowed = SPAN_TOLERANCE * np.linalg.norm(columns, axis=0) + _ROUNDING
    return bool((np.linalg.norm(residual, axis=0) <= allowed).all())


def _index_model_contains(larger: "SingleIndexModel", smaller: "SingleIndexModel") -> bool:
    """Whether it has the same kind of curve, and spans both the index and the linear terms."""
    curves = [(x.index_term.knots, x.index_term.smooth.degree) for x in (smaller, larger)]
    return (
        curves[0] == curves[1]
        and _spans(larger.rows.z, smaller.rows.z)
        and _spans(larger.rows.matrices["mean"], smaller.rows.matrices["mean"])
    )


class SingleIndexNesting(MixedNesting["SingleIndexModel"]):
    """It contains single-index models of fewer covariates, and models that are linear in them.

    Neither is a linear restriction of its coefficients, so it has no score test. Either may also
    lack its dispersion or its zero part.
    """

    likelihood_options: ClassVar[Mapping[str, Any]] = {"method": "ml"}
    refits_afresh: ClassVar[bool] = True

    @property
    def tests(self) -> tuple[str, ...]:
        return "wald", "lr"

    def embedding(self, smaller: Any) -> Embedding:
        larger = self.model
        self._require_same_rows_and_effects(smaller)
        added = self._added_parts(smaller, slice(None))
        self._require_same_other_parts(smaller)
        if not isinstance(smaller, type(larger)):
            covariates = np.hstack([larger.rows.z, larger.rows.matrices["mean"]])
            if not _spans(covariates, smaller.rows.matrices["mean"]):
                raise not_nested(_NOT_SPANNED)
            return Embedding(None, added, caveat=_ROUGH_GUIDE)
        if not _index_model_contains(larger, smaller):
            raise not_nested(_NOT_SPANNED)
        if _index_model_contains(smaller, larger):
            if not added:
                raise not_nested("they are the same model")
            return Embedding({}, added)
        if added:
            return Embedding(None, added, caveat=_ROUGH_GUIDE)
        null, names = ([*x.layout.names, *x.index_term.names] for x in (smaller, larger))
        zeroed = [name for name in names if name not in null] if set(null) <= set(names) else []
        return Embedding(None, zeroed=zeroed, adds_terms=bool(zeroed))

    def _require_same_rows_and_effects(self, smaller: Any) -> None:
        larger = self.model
        if not isinstance(smaller, FamilyModel):
            raise not_nested(
                f"a {type(smaller).__name__} is no special case of a single-index model"
            )
        first, second = smaller.rows, larger.rows
        if smaller.nobs != larger.nobs or not same_values(smaller.y, larger.y):
            raise not_nested("their rows differ, or are in another order")
        same_counts = first.weights is None and same_values(first.trials, second.trials)
        if not (same_counts and same_values(first.offsets["mean"], second.offsets["mean"])):
            raise not_nested("their weights, trials or offsets differ")
        variances = smaller.components.names if isinstance(smaller, MixedModel) else []
        if set(variances) != set(larger.components.names):
            raise not_nested("their group terms differ")

    def _require_same_other_parts(self, smaller: Any) -> None:
        first, second = smaller.rows, self.model.rows
        for part in smaller.likelihood.parts[1:]:
            own, other = first.matrices[part], second.matrices[part]
            same = own.shape == other.shape and _spans(own, other) and _spans(other, own)
            if not (same and same_values(first.offsets[part], second.offsets[part])):
                raise not_nested(
                    f"their {part} formulas differ, and a single-index model is compared only "
                    "with models that have the same one or none"
                )
