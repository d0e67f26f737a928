"""The whitened residuals of a linear mixed model: L^-1 (y - X b), where L L' is the covariance."""

import numpy as np

from bayeslong._messages import listing
from bayeslong._options import enforce_limit
from bayeslong._typing import Array
from bayeslong.engine.pointwise import row_blocks
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.model import MixedModel

#: The most entries of the subjects' covariance matrices that are held at once.
_BATCH_CELLS = 1_000_000


def whitened_residuals(model: MixedModel, estimate: Estimate) -> Array:
    """Each subject's rows are taken in the order of the data."""
    rows, remedy = model.rows, "Use kind='quantile'."
    if not model.is_linear or rows.weights is not None:
        raise OptionError(f"kind='whitened' needs a linear mixed model without weights. {remedy}")
    if (subjects := rows.subjects) is None:
        raise OptionError(
            f"kind='whitened' needs independent subjects, but the factors {listing(rows.levels)} "
            f"are crossed. {remedy}"
        )
    given = model.fixed_predictors(estimate, rows)
    residuals, variances = model.y - given["mean"], np.exp(given["dispersion"])
    columns = rows.columns @ model.components.root(model.variance_parameters(estimate))
    order, sizes = np.argsort(subjects, kind="stable"), np.bincount(subjects)
    enforce_limit("DESIGN_CELLS", int(sizes.max()) ** 2, "A subject's rows, squared,", remedy)
    for size in np.unique(sizes):
        alike = order[sizes[subjects[order]] == size].reshape(-1, size)
        for batch in row_blocks(len(alike), max(_BATCH_CELLS // size**2, 1)):
            at = alike[batch]
            covariance = variances[at][:, :, None] * np.eye(size)
            for name, where in model.groups.slices.items():
                z, level = columns[:, where][at], rows.levels[name][0][at]
                covariance += z @ z.transpose(0, 2, 1) * (level[:, :, None] == level[:, None])
            root = np.linalg.cholesky(covariance)
            residuals[at] = np.linalg.solve(root, residuals[at][:, :, None])[:, :, 0]
    return residuals
