"""The marginal likelihood of a hurdle model, as the product of two simpler ones.

The effects of different parts are independent. So whether each row is zero follows a logistic
mixed model, and the positive rows follow a mixed model that shares no parameter with it.
"""

from dataclasses import replace

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.newton import Evaluation, restricted
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import Likelihood
from bayeslong.random_effects.design import RandomEffectsDesign
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.modes import ConditionalMode


class HurdleLikelihood(MarginalLikelihood):
    """A step in the parameters of one piece costs nothing in the other.

    Each piece takes its own quadrature, so each may have one effect.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        arrays: ModelArrays,
        random_design: RandomEffectsDesign,
        quadrature: int,
    ) -> None:
        super().__init__(likelihood, arrays, random_design)
        positive, others = arrays.y > 0, [x for x in random_design.predictors if x != "zero"]
        of_zeros = [replace(x, parts=()) for x in random_design.of_parts("zero").factors]
        of_positives = [
            replace(x, codes=x.codes[positive], columns=x.columns[positive])
            for x in random_design.of_parts(*others).factors
        ]
        self._pieces = [
            MarginalLikelihood(
                *piece,
                RandomEffectsDesign(factors, len(piece[1].y)),
                quadrature=quadrature if factors else 1,
            )
            for piece, factors in zip(
                arrays.split_at_zero(likelihood), (of_zeros, of_positives), strict=True
            )
        ]
        self._sides = ["zero"], others
        of_zero = self.coordinates_of(["zero"])
        self._selections = [np.eye(self.size)[chosen] for chosen in (of_zero, ~of_zero)]

    def __call__(self, point: Array) -> Evaluation:
        evaluations = []
        for piece, selection in zip(self._pieces, self._selections, strict=True):
            piece.tolerance = self.tolerance
            evaluations.append(restricted(piece, np.zeros(piece.size), selection)(point))
        return evaluations[0] + evaluations[1]

    def evaluated_mode(self, point: Array) -> ConditionalMode | None:
        """That of all the effects together, whose search starts from those of the pieces."""
        design, u = self.random_design, np.empty(self.random_design.size)
        for piece, selection, parts in zip(
            self._pieces, self._selections, self._sides, strict=True
        ):
            if (mode := piece.evaluated_mode(selection @ point)) is None:
                return None
            shares = iter(piece.random_design.split(mode.u))
            for whole, factor in zip(design.split(u), design.factors, strict=True):
                if (own := np.isin(factor.parts, parts)).any():
                    whole[:, own] = next(shares)
        self.warm_start = u
        return self.mode(point)


def marginal_likelihood(
    likelihood: Likelihood,
    arrays: ModelArrays,
    random_design: RandomEffectsDesign,
    quadrature: int = 1,
) -> MarginalLikelihood:
    """The quickest form of the likelihood in which only the effects are integrated out."""
    if likelihood.hurdle:
        return HurdleLikelihood(likelihood, arrays, random_design, quadrature)
    return MarginalLikelihood(likelihood, arrays, random_design, quadrature=quadrature)
