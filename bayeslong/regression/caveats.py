"""What a kind of response adds to an estimate, with or without random effects."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayeslong._messages import listing, plural
from bayeslong._typing import Array
from bayeslong.core.layout import qualified
from bayeslong.design.categories import CategoryResponse
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.categories import threshold_labels
from bayeslong.regression.family_model import FamilyModel

#: A dispersion or a shape whose predictor is this far from its prior's centre is running away.
_RUNAWAY = 12.0


def _with_empty_categories(estimate: Estimate, response: CategoryResponse) -> Estimate:
    """`estimate`, marked as on a boundary if the `response` declares categories that no row has.

    The model is that of the other categories, so these parameters are not among its own.
    """
    declared = response.declared
    if not (empty := [label for label in declared if label not in response.categories]):
        return estimate
    if response.ordered:
        pairs = [pair for pair in pairwise(declared) if not set(pair).isdisjoint(empty)]
        names = [qualified("threshold", *threshold_labels(list(pair))) for pair in pairs]
        state = "coincide with a neighbour or are infinite"
    else:
        names, state = [f"{label}~Intercept" for label in empty], "are infinite"
    sentence = (
        f"No row of {response.label!r} is in {listing(empty)}, so the estimate is on the boundary, "
        f"where {listing(names)} {state}. They are left out, and the estimates and predictions "
        "are those of the model for the other categories."
    )
    return estimate.with_boundary(names, sentence)


def _with_crossings(estimate: Estimate, model: FamilyModel) -> Estimate:
    """`estimate`, with a warning if its nominal effects put some row's thresholds out of order."""
    matrix, where = model.rows.matrices["threshold"], model.layout.slices["threshold"]
    thresholds = model.likelihood.predictor("threshold", matrix, estimate.finite[where], 0.0)
    if not (crossed := int((np.diff(thresholds) < 0).any(axis=1).sum())):
        return estimate
    doubt = (
        f"The nominal effects make thresholds cross in {plural(crossed, 'row')}, so the model "
        "gives some category a negative probability there. Predictions count it as zero, and the "
        "log-likelihood is too high. Give nominal= fewer terms, or use family='multinomial'."
    )
    return estimate.with_doubts([doubt])


def _with_censoring(estimate: Estimate, side: Array) -> Estimate:
    """`estimate`, whose likelihood then compares only with those that censor as many rows."""
    objective = estimate.extras.get("objective", "the likelihood")
    extras = {
        "objective": f"{objective}, with {(side < 0).sum()} rows censored on the left and "
        f"{(side > 0).sum()} on the right",
        "remedy": estimate.extras.get("remedy", "Give them all the same censored=."),
    }
    return replace(estimate, extras=estimate.extras | extras)


def _with_runaway(estimate: Estimate, model: FamilyModel) -> Estimate:
    """`estimate`, with the family's own reason for failing, if that is what has happened."""
    family, values = (
        model.likelihood.family,
        dict(zip(estimate.names, estimate.finite, strict=True)),
    )
    if family.shape and values.get("shape~Intercept", -np.inf) > family.shape.highest:
        return replace(estimate, converged=False, reason=family.runaway)
    part = model.layout.parts["dispersion"]
    if estimate.converged or not values.keys() >= set(part.names):
        return estimate
    working = np.linalg.solve(part.transform, [values[name] for name in part.names])
    if np.abs(working - part.centre).max() < _RUNAWAY:
        return estimate
    return replace(estimate, reason=family.runaway)


def with_caveats(estimate: Estimate, model: FamilyModel) -> Estimate:
    """`estimate`, with whatever must be said of it because of the kind of response."""
    likelihood = model.likelihood
    if isinstance(model.response, CategoryResponse):
        estimate = _with_empty_categories(estimate, model.response)
    if model.options.get("nominal") is not None and estimate.converged:
        estimate = _with_crossings(estimate, model)
    if likelihood.censored and model.data["side"].any():
        estimate = _with_censoring(estimate, model.data["side"])
    return _with_runaway(estimate, model) if likelihood.family.runaway else estimate
