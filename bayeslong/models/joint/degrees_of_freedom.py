"""Satterthwaite's degrees of freedom for the mean of a joint model."""

import numpy as np

from bayeslong._typing import Array
from bayeslong.core.estimation import Solution
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.newton import differenced_curvature
from bayeslong.errors import EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.kenward_roger import Satterthwaite, without_df
from bayeslong.models.joint.likelihood import JointLikelihood

#: The step of central differences, in standard errors.
_STEP = 1e-4


def with_satterthwaite(joint: JointLikelihood, solution: Solution, estimate: Estimate) -> Estimate:
    """`estimate`, with df from the observed information of the covariance's parameters."""
    point, mean, objective = solution.point, joint.layout.slices["mean"], joint.objective()
    expected = solution.smoothed.optimum.curvature
    if not estimate.converged or (root := inverse_root(expected[mean, mean])) is None:
        return without_df(estimate, mean.stop, "satterthwaite")
    steps = _STEP / np.sqrt(expected.diagonal())
    observed = differenced_curvature(lambda x: objective(x).gradient, point, steps)
    if (whole := inverse_root(observed + solution.added)) is None:
        raise EstimationError(
            "The observed information is not positive definite, so there are no Satterthwaite "
            "degrees of freedom. Simplify the variance and correlation formulas."
        )
    changes = []
    for direction in whole[:, mean.stop :].T:  # its last rows are a root of W
        move = np.r_[np.zeros(mean.stop), _STEP * direction[mean.stop :]]
        down, up = joint.mean_information(point - move), joint.mean_information(point + move)
        changes.append(root.T @ (down - up) @ root / (2 * _STEP))
    stack: Array = np.reshape(changes, (-1, *root.shape))
    return Satterthwaite(joint.layout.parts["mean"].transform @ root, stack).attached(estimate)
