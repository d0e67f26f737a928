"""When one MMRM lies within another."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bayeslong.core.embedding import SPAN_TOLERANCE, RowOrder, not_nested
from bayeslong.core.nesting import Nesting
from bayeslong.covariance.structures import Exponential, Structure, Unstructured
from bayeslong.results.comparison import same_values

if TYPE_CHECKING:
    from bayeslong.models.mmrm.model import MMRM

#: The structures that each one contains, besides itself and independence.
_CONTAINS = {"toeplitz": ("ar1", "exchangeable"), "antedependence": ("ar1", "exponential")}


def _spans(larger: "MMRM", smaller: "MMRM", order: RowOrder) -> bool:
    """Whether each block of the `smaller`'s random effects lies within one of the `larger`'s."""
    own, other = (x.rows.panel.unsort(x.rows.effects.T).T for x in (larger, smaller))
    own_blocks, other_blocks = (x.parameters.components.owner for x in (larger, smaller))
    bases = [np.linalg.qr(own[:, own_blocks == k])[0] for k in np.unique(own_blocks)]
    spaces = [np.linalg.qr(other[order][:, other_blocks == k])[0] for k in np.unique(other_blocks)]
    return all(
        any(np.linalg.norm(space - x @ (x.T @ space)) < SPAN_TOLERANCE for x in bases)
        for space in spaces
    )


class MMRMNesting(Nesting["MMRM"]):
    """MMRMs of the same visits nest if their means do, and their covariances."""

    likelihood_options: ClassVar[Mapping[str, Any]] = {"method": "ml"}

    @property
    def tests(self) -> tuple[str, ...]:
        return ("lr", "wald")

    def is_robust(self, options: Mapping[str, Any]) -> bool:
        return options.get("cov_type", "model") != "model"

    def _require_same_visits(self, smaller: "MMRM", order: RowOrder) -> None:
        null, rows = smaller.rows, self.model.rows

        def of_rows(of_sorted: Any, of_own: Any) -> tuple[Any, Any]:
            return null.panel.unsort(of_sorted)[order], rows.panel.unsort(of_own)

        subjects = of_rows(null.panel.codes, rows.panel.codes)
        pairs = np.unique(subjects[0] * len(rows.panel.sizes) + subjects[1])
        same = len(pairs) == len(null.panel.sizes) == len(rows.panel.sizes)
        if not (same and same_values(*of_rows(null.panel.times, rows.panel.times))):
            raise not_nested("their subjects, or the times of their visits, differ")
        if not same_values(*of_rows(null.weights, rows.weights)):
            raise not_nested("their weights differ")
        groups = of_rows(null.groups[null.panel.codes], rows.groups[rows.panel.codes])
        if np.unique(np.array(groups), axis=1).shape[1] > len(self.model.parameters.groups):
            raise not_nested("the first has covariances for groups that the second pools")

    def _added_variances(self, smaller: Any, order: RowOrder) -> tuple[int, int]:
        """The first number counts the added parameters that are on a boundary in `smaller`."""
        larger = self.model
        self._require_same_visits(smaller, order)
        null, form, groups = smaller.form, larger.form, len(larger.parameters.groups)
        added = len(larger.parameters.names) - len(smaller.parameters.names)
        if isinstance(form.structure, Unstructured) and smaller.varies_by_visit_alone:
            return 0, added
        within = (Structure.name, form.structure.name, *_CONTAINS.get(form.structure.name, ()))
        if null.structure.name not in within:
            raise not_nested(
                f"covariance={null.structure.name!r} is no special case of {form.structure.name!r}"
            )
        if null.heterogeneous and not form.heterogeneous:
            raise not_nested("the first has a variance for each visit, and the second has not")
        if not _spans(larger, smaller, order):
            raise not_nested("the second lacks its random effects")
        adds_range = isinstance(form.structure, Exponential) and not null.structure.count
        bounded = groups * (sum(form.blocks) - sum(null.blocks) + adds_range)
        return bounded, added - bounded
