"""Starting values that match the variances and correlations of the least-squares residuals."""

import numpy as np

from bayeslong._typing import Array
from bayeslong.covariance.structures import Unstructured
from bayeslong.models.mmrm.likelihood import MMRMLikelihood
from bayeslong.models.mmrm.rows import MMRMRows

#: The share of the variance that random effects start with, and the power to which the residuals'
#: correlation is then raised. The likelihood can have a maximum where either explains the most.
_COMPETING_STARTS = ((0.5, 1.0), (0.05, 0.5), (0.8, 8.0))
#: The range of the correlation of adjacent visits.
_ADJACENT = 0.1, 0.95
#: The least eigenvalue of an unstructured correlation matrix.
_LEAST_EIGENVALUE = 0.02


def _free_parameters(rows: MMRMRows, standardised: Array, power: float) -> Array:
    """Those of the structure, from a `power` of the `standardised` residuals' correlation."""
    structure = rows.model.form.structure
    if not isinstance(structure, Unstructured):
        later = np.flatnonzero(rows.panel.visits > 0)
        adjacent = standardised[later] @ standardised[later - 1] / len(later)
        return structure.start(
            float(np.clip(adjacent, *_ADJACENT)) ** power, rows.model.learned["gap"]
        )
    wide = np.zeros((len(rows.panel.sizes), structure.size))
    wide[rows.panel.codes, rows.visits] = standardised
    squares = wide.T**2 @ (wide != 0) + 1.0  # over the subjects who have both visits
    values, vectors = np.linalg.eigh(wide.T @ wide / np.sqrt(squares * squares.T))
    matrix = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    return structure.free(matrix[np.tril_indices(structure.size, -1)])


def starts(likelihood: MMRMLikelihood) -> list[Array]:
    """One point, or several if random effects and serial correlation compete."""
    rows, form, residuals = likelihood.rows, likelihood.form, likelihood.residuals
    parameters = rows.model.parameters
    shape = len(parameters.groups), form.slices[0].stop
    cells = rows.groups[rows.panel.codes] * shape[1] + rows.visits * form.heterogeneous
    sums, counts = (np.bincount(cells, x, np.prod(shape)) for x in (residuals**2, None))
    # A little of the pooled variance keeps that of a rare visit above zero.
    sd = np.sqrt((sums + np.mean(residuals**2) / (1 + counts)) / np.maximum(counts, 1))
    identity = np.equal(*parameters.components.positions) / np.sqrt(max(sum(form.blocks), 1))
    plans = _COMPETING_STARTS[: None if form.structure.count else 1] if form.blocks else [(0, 1)]
    points = []
    for share, power in plans:
        free = _free_parameters(rows, residuals / sd[cells], power)
        groups = [
            form.coordinates(own * np.sqrt(1 - share), free, identity * np.sqrt(share))
            for own in sd.reshape(shape)
        ]
        points.append(np.concatenate([likelihood.origin, *groups]))
    return points
