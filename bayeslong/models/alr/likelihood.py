"""The log-likelihood of the transitions, and the point from which it is maximised."""

from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from bayeslong._checks import show
from bayeslong._typing import Array
from bayeslong.engine.newton import Objective
from bayeslong.errors import EstimationError
from bayeslong.models.alr import wording

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR


def log_likelihood(model: "ALR") -> Objective:
    rows, logit = model.rows, model.process.logit
    pieces = [
        logit.objective(rows.outcomes(batch), basis, batch.offset, maps)
        for batch, (basis, maps) in zip(rows.steps.open, rows.regressions, strict=True)
    ]
    return lambda point: reduce(add, (piece(point) for piece in pieces))


def starting_point(model: "ALR") -> Array:
    """The share of each outcome in its tier, with no other effect."""
    rows, values = model.rows, np.zeros(len(model.layout.names))
    for batch in rows.steps.open:
        counts = np.bincount(rows.outcomes(batch), minlength=len(batch.tier.outcomes))
        if not counts.all():
            absent = model.state_space.labels[batch.tier.outcomes[counts.argmin()]]
            where = wording.tier_name(model, batch.tier)
            raise EstimationError(f"The state {show(absent)} never occurs at {where}.")
        values[batch.tier.places[:, 0]] = model.process.logit.start(counts) - batch.offset.mean()
    return model.layout.working(values)
