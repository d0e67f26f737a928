"""When one model's random effects lie within another's, and the score test of a mixed model."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.core.embedding import SPAN_TOLERANCE, Embedding, RowOrder, not_nested
from bayeslong.core.layout import qualified
from bayeslong.engine.linalg import inverse_root, made_positive
from bayeslong.engine.newton import Evaluation, differenced_curvature, restricted
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.groups import same_partition
from bayeslong.random_effects.hurdle import marginal_likelihood
from bayeslong.regression.nesting import FamilyNesting

if TYPE_CHECKING:
    from bayeslong.random_effects.model import MixedModel

M = TypeVar("M", bound="MixedModel")

#: The step of the differences that give the information, in approximate standard errors.
_DIFFERENCE_STEP = 1e-3


class _EffectSpace(NamedTuple):
    """A block of correlated random effects: each row's level, and an orthonormal basis."""

    label: str
    part: str
    levels: Indices
    basis: Array

    def contains(self, other: "_EffectSpace") -> bool:
        if other.part != self.part or not same_partition(other.levels, self.levels):
            return False
        residual = other.basis - self.basis @ (self.basis.T @ other.basis)
        return bool(np.linalg.norm(residual) < SPAN_TOLERANCE)


def _effect_spaces(model: "MixedModel", order: RowOrder) -> list[_EffectSpace]:
    rows, components = model.rows, model.components
    return [
        _EffectSpace(
            f"{qualified(block.part, ' + '.join(block.effects))} | {block.group}",
            block.part,
            rows.levels[block.group][0][order],
            np.linalg.qr(rows.columns[order][:, components.owner == k])[0],
        )
        for k, block in enumerate(components.blocks)
    ]


def _variances_and_covariances(spaces: list[_EffectSpace]) -> Indices:
    sizes = np.array([space.basis.shape[1] for space in spaces], int)
    return np.array([sizes.sum(), sizes @ (sizes - 1) // 2])


def usable_information(information: Array) -> Array:
    """`information`, made positive if it is indefinite, as it can be far from the maximum."""
    indefinite = np.isfinite(information).all() and inverse_root(information) is None
    return made_positive(information) if indefinite else information


def quadrature_doubts(null_estimate: Estimate, estimate: Estimate) -> list[str]:
    """A sentence, if the two likelihoods of a ratio were approximated differently."""
    if len({x.options.get("quadrature") for x in (null_estimate, estimate)} - {None}) < 2:
        return []
    return [
        "The fits use different numbers of quadrature points, so the statistic includes the gap "
        "between two approximations. Give both the same quadrature."
    ]


class MixedNesting(FamilyNesting[M]):
    """A mixed model contains the GLM, and the mixed models whose random effects its own span."""

    special_cases: ClassVar[tuple[str, ...]] = ("GLM",)

    def _added_variances(self, smaller: Any, order: RowOrder) -> tuple[int, int]:
        null = _effect_spaces(smaller, order) if isinstance(smaller.nesting, MixedNesting) else []
        alternative = _effect_spaces(self.model, slice(None))
        for space in null:
            if not any(x.contains(space) for x in alternative):
                raise not_nested(f"the second lacks its random effects ({space.label})")
        added = _variances_and_covariances(alternative) - _variances_and_covariances(null)
        return int(added[0]), int(added[1])

    def fixed_parts(self, null_fit: Any, embedding: Embedding) -> list[str]:
        """Those on their boundary, and a dispersion that is not itself being tested."""
        null, subspaces = null_fit.model, embedding.linear_subspaces("score")
        tested = [part for part, x in subspaces.items() if x.added.size]
        fixed = [part for part in null.likelihood.parts[1:] if null.lacks(null_fit.estimate, part)]
        if embedding.added_parts or any(part in tested for part in fixed):
            raise OptionError(
                "A GLMM has no score test of a dispersion or a zero part that the null fit lacks. "
                "Use test='lr'."
            )
        if not np.array_equal(null.y, self.model.y):
            raise OptionError("This test needs both models' rows in one order. Use test='lr'.")
        return fixed + [part for part in subspaces if part == "dispersion" and part not in tested]

    def null_evaluation(self, null_fit: Any, point: Array, directions: Array) -> Evaluation:
        """The variances are held at their null estimates.

        Taking them as known can only make the test conservative. For a linear mixed model it is
        exact, since they are orthogonal to the coefficients.
        """
        model, estimate = self.model, null_fit.estimate
        if estimate.options["method"] != "ml":
            raise OptionError(
                f"The score test needs the maximum of the likelihood, not method="
                f"{estimate.options['method']!r}. Refit with method='ml', or use test='wald'."
            )
        # The two models may order their random effects differently, so those are the null's.
        likelihood = marginal_likelihood(
            model.likelihood,
            model.arrays(),
            null_fit.model.rows.random_design,
            estimate.options["quadrature"],
        )
        cholesky_entries, origin = estimate.extras["loadings"], np.zeros(directions.shape[1])
        padded = np.vstack([directions, np.zeros((len(cholesky_entries), len(origin)))])
        objective = restricted(likelihood, np.r_[point, cholesky_entries], padded)
        at_null = objective(origin)
        precisions = np.abs(at_null.curvature().diagonal()) + np.finfo(float).tiny
        steps = _DIFFERENCE_STEP / np.sqrt(precisions)
        information = differenced_curvature(lambda z: objective(z).gradient, origin, steps)
        return Evaluation(at_null.value, at_null.gradient, lambda: usable_information(information))

    def ratio_doubts(
        self, null_estimate: Estimate, estimate: Estimate, statistic: float, df: float
    ) -> list[str]:
        return [] if self.model.is_linear else quadrature_doubts(null_estimate, estimate)
