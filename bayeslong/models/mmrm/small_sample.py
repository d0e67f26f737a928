"""An MMRM's standard errors and degrees of freedom, as ``fit(df=, cov_type=)`` chooses them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.linalg import triangular_root
from bayeslong.inference.cluster_blocks import ClusterBlocks
from bayeslong.inference.cr2 import with_cr2
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.kenward_roger import BetweenWithin, KenwardRoger, Satterthwaite, without_df
from bayeslong.inference.wald import joint_test_advice
from bayeslong.models.mmrm.fitting import Maximum, MMRMFitter

if TYPE_CHECKING:
    from bayeslong.models.mmrm.model import MMRM

DF_METHODS = ("satterthwaite", "kenward_roger", "kenward_roger_linear", "between_within")

#: The step of second differences, in standard errors.
_STEP = 1e-3
#: The second derivatives of V should change no standard error by more than this share.
_DOUBTFUL_CHANGE = 0.15
#: A column is constant if it varies by less than this share of its largest value.
_CONSTANT = 1e-12


def _curved(model: "MMRM", maximum: Maximum) -> Array:
    """The sum of W_kl V_kl in each group and cell, if the parameters are the natural ones.

    Those are variances and correlations, unless the matrix is linear in its own entries. It is
    always linear in the covariances of the random effects.
    """
    form, cells, shape = model.form, model.rows.cells, model.parameters.shape
    (sds, serial, effects), structure = form.slices, form.structure
    total = np.zeros((shape[0], len(cells.later)))
    if structure.linear and (not form.heterogeneous or structure.always_heterogeneous):
        return total
    coordinates, roots = maximum.coordinates.reshape(shape), maximum.theta_root.reshape(*shape, -1)
    for own, z, values, root in zip(
        total, coordinates, form.values(coordinates), roots, strict=True
    ):
        moves = _STEP * triangular_root(form.value_jacobian(z) @ root).T
        moves[:, effects], curvature = 0.0, np.zeros(len(z))
        curvature[sds] = 1 / values[sds]
        curvature[serial] = structure.natural_curvature(values[serial], model.learned["gap"])
        for move in moves:  # along a line that is straight in the natural parameters
            middle = values - 0.5 * curvature * move**2
            points = np.array([middle + move, values, middle - move])
            own += [1, -2, 1] @ form.at_values(points, cells) / _STEP**2
    return total


def _with_doubts(full: Estimate, linear: Estimate) -> Estimate:
    """`full`, with a warning if the second derivatives of V change its errors greatly."""
    se, linear_se = (np.linalg.norm(x.root, axis=1) for x in (full, linear))
    changes = np.abs(se - linear_se) / np.where(linear_se > 0, linear_se, 1.0)
    if not changes.max() > _DOUBTFUL_CHANGE:
        return full
    doubt = (
        f"The last term of Kenward and Roger's adjustment changes the standard error of "
        f"{full.names[changes.argmax()]!r} by {changes.max():.0%}. It is unreliable when the "
        "covariance parameters are so poorly determined. Use df='kenward_roger_linear'."
    )
    return full.with_doubts([doubt])


def _with_advice(model: "MMRM", estimate: Estimate) -> Estimate:
    """It judges the interaction of two arms with the visits, by the subjects behind a covariance.

    Those are the subjects who were seen at both visits of a pair, on average over the pairs.
    """
    visits, sizes = len(model.schedule), model.rows.panel.sizes
    if model.structure_class.name != "unstructured" or visits < 3 or model.user_priors is not None:
        return estimate
    subjects = sizes @ (sizes - 1) / (visits * (visits - 1))
    advice = joint_test_advice(subjects - 2, visits - 1, "fit(method='reml', df='kenward_roger')")
    return estimate.with_advice(advice)


def _between_within(model: "MMRM", estimate: Estimate) -> BetweenWithin:
    panel = model.rows.panel
    x = model.rows.mean[0][panel.order]
    rounding = _CONSTANT * np.abs(x).max(axis=0)
    between = np.abs(x - x[panel.starts[panel.codes]]).max(axis=0) <= rounding
    intercept = np.array(model.layout.names) == "Intercept"
    se = np.linalg.norm(estimate.root[: x.shape[1]], axis=1)
    return BetweenWithin.of(between, intercept, len(panel.sizes), len(x), se)


def _with_sandwich(model: "MMRM", maximum: Maximum, estimate: Estimate, adjust: bool) -> Estimate:
    rows, (x, offset), mean = model.rows, model.rows.working, slice(maximum.size)
    residuals = model.y[rows.panel.order] - offset - x @ maximum.optimum.point[mean]
    entries, roots = rows.entries(model.parameters.values(estimate.finite)), np.sqrt(rows.weights)

    def blocks() -> Iterator[ClusterBlocks]:
        for _, own in rows.panel.batches():
            covariance = entries[rows.patterns.places(own[:, :, None], own[:, None, :])]
            covariance /= roots[own][:, :, None] * roots[own][:, None, :]
            yield ClusterBlocks(x[own], residuals[own], covariance)

    penalty = maximum.smoothed.diagonal[mean]
    return with_cr2(estimate, model.layout.transform, blocks, penalty, adjust=adjust)


def with_small_sample(
    fitter: MMRMFitter, maximum: Maximum, estimate: Estimate, df: str, cov_type: str
) -> Estimate:
    """`estimate`, with the errors of `cov_type` and the degrees of freedom of `df`."""
    model, root, theta_root = fitter.model, maximum.mean_root, maximum.theta_root
    if not estimate.converged:
        return without_df(estimate, maximum.size, df)
    if cov_type != "model":
        estimate = _with_sandwich(model, maximum, estimate, cov_type == "cr2")
    if df == "between_within":
        return _between_within(model, estimate).attached(estimate)
    if cov_type != "model":
        return estimate
    at = fitter.likelihood.at(maximum.optimum.point)
    terms = model.layout.transform @ root, root.T @ np.tensordot(theta_root.T, at.p, 1) @ root
    if df == "satterthwaite":
        return _with_advice(model, Satterthwaite(*terms).attached(estimate))
    curved = _curved(model, maximum) if df == "kenward_roger" else np.zeros_like(at.by_cells)
    q, r = root.T @ at.second_order(theta_root, curved) @ root
    method = KenwardRoger(*terms)
    return _with_doubts(method.adjusted(estimate, q - r / 4), method.adjusted(estimate, q))
