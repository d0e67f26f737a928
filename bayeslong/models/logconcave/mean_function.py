"""The mean under a tilt, whose error includes that of the density."""

import numpy as np
from scipy.linalg import block_diag

from bayeslong._typing import Array
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.mean_function import MeanFunction


class TiltedMean(MeanFunction):
    """Its predictor is the tilt. The heights of the log-density follow the coefficients."""

    linear = False

    def response(self, estimate: Estimate, eta: Array) -> Array:
        return self.model.tilted_by(estimate, eta[:, 0] * self.model.scale).mean[:, None]

    def root(self, estimate: Estimate) -> Array:
        return block_diag(estimate.root, estimate.extras["root"])

    def response_jacobian(self, estimate: Estimate, eta: Array, jacobian: Array) -> Array:
        scale, follow = self.model.scale, estimate.extras["follow"]
        nodes, tilted = self.model.baseline(estimate).at_nodes(eta[:, 0] * scale)
        by_height = nodes.spread(tilted.covariances)
        by_tilt = scale * nodes.spread(tilted.variance)[:, None] * jacobian[:, 0]
        return scale * (by_tilt + np.hstack([by_height @ follow, by_height]))[:, None]
