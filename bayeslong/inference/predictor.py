"""A linear predictor with its derivatives, from which its standard errors follow."""

from dataclasses import dataclass

import numpy as np

from bayeslong._typing import Array
from bayeslong.inference.estimate import Estimate


@dataclass(frozen=True)
class LinearPredictor:
    """One of a model's predictors at some rows, on the scale of its link.

    Attributes
    ----------
    value
        Shaped (rows,), or (rows, logits) for a response with several logits.
    jacobian
        The derivatives of `value` by every parameter, in the order of ``fit.params``, along one
        further axis.
    """

    value: Array
    jacobian: Array

    def standard_errors(self, estimate: Estimate) -> Array:
        """The standard error of each `value`, by the delta method."""
        used = self.jacobian.reshape(-1, self.jacobian.shape[-1]).any(axis=0)
        return np.linalg.norm(self.jacobian[..., used] @ estimate.root[used], axis=-1)
