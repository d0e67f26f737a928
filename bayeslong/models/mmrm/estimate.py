"""An MMRM's maximum as an estimate on the user's scale."""

from dataclasses import replace

import numpy as np

from bayeslong._messages import listing
from bayeslong._typing import Array, Mask
from bayeslong.core.estimation import Solution
from bayeslong.engine.linalg import block_diagonal
from bayeslong.engine.newton import ridge
from bayeslong.engine.smoothing import Smoothed
from bayeslong.inference.estimate import Estimate
from bayeslong.models.mmrm.fitting import Maximum, MMRMFitter


def _boundary(fitter: MMRMFitter, maximum: Maximum, values: Array) -> tuple[Mask, str]:
    """The covariance parameters that are on their boundary, and sentences that say so."""
    parameters, effects = fitter.parameters, fitter.parameters.form.slices[2]
    edge, sentences = maximum.held & (parameters.kinds != "effect"), []
    if fitter.priors is not None and (priors := fitter.covariance_priors) is not None:
        held = priors.on_edge(maximum.coordinates, maximum.theta_root, fitter.priors.barrier)
        edge |= np.isin(parameters.names, held)
    if edge.any():
        sentences.append(
            f"The estimate of {listing(np.array(parameters.names)[edge], 6)} is on the boundary "
            "of its range, and is taken as known in the errors and degrees of freedom. A simpler "
            "covariance may fit as well."
        )
    by_group = (
        x.reshape(parameters.shape)[:, effects] for x in (edge, maximum.coordinates, values)
    )
    for own, cholesky_entries, reported in zip(*by_group, strict=True):
        names, sentence = parameters.components.boundary(cholesky_entries, reported)
        own[:] = np.isin(parameters.components.names, names)
        sentences.append(sentence)
    return edge, " ".join(filter(None, dict.fromkeys(sentences)))


def _mean_estimate(fitter: MMRMFitter, maximum: Maximum) -> Estimate:
    """The estimate of the mean alone, with the whole model's log-likelihood."""
    layout, optimum, mean = fitter.model.layout, maximum.optimum, slice(maximum.size)
    diagonal, part = maximum.smoothed.diagonal, layout.parts["mean"]
    llf = optimum.value - fitter.log_prior(optimum.point).value
    own = replace(optimum, point=optimum.point[mean], curvature=optimum.curvature[mean, mean])
    smoothed = Smoothed(own, maximum.smoothed.weights, diagonal[mean])
    estimate = Solution(layout, smoothed, llf, np.diag(diagonal[mean]), fitter.priors).estimate()
    if not fitter.reml:
        return replace(estimate, llf=llf - ridge(optimum.point, diagonal).value)
    # The free coefficients are integrated out on the user's scale, and splines as random effects.
    llf += np.linalg.slogdet(part.transform[np.ix_(part.free, part.free)])[1]
    llf += 0.5 * (len(part.free) * np.log(2 * np.pi) + np.log(diagonal[diagonal > 0]).sum())
    count = len(part.free) + sum(x.weight is None for x in layout.penalties.values())
    free = " + ".join(sorted(part.names[k] for k in part.free))
    objective = f"the restricted likelihood, with the mean's columns {free or 0}"
    extras = estimate.extras | {"objective": objective}
    return replace(estimate, llf=float(llf), df=float(count), extras=extras)


def model_based_estimate(fitter: MMRMFitter, maximum: Maximum) -> Estimate:
    """The mean's errors are those given the covariance, whose own are from the information."""
    fixed, parameters = _mean_estimate(fitter, maximum), fitter.parameters
    values, jacobian = parameters.reported(maximum.coordinates)
    edge, sentence = _boundary(fitter, maximum, values)
    return replace(
        fixed,
        names=fixed.names + parameters.names,
        values=np.r_[fixed.values, values],
        root=block_diagonal(
            fixed.root, np.where(edge[:, None], 0.0, jacobian @ maximum.theta_root)
        ),
        df=fixed.df + len(values),
        errors="model-based",
    ).with_boundary([parameters.names[k] for k in np.flatnonzero(edge)], sentence)
