"""The log-likelihood of the transitions, and the point from which it is maximised."""

from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from bayeslong._messages import show
from bayeslong._typing import Array
from bayeslong.engine.newton import Objective
from bayeslong.errors import EstimationError
from bayeslong.models.alr import wording

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR


def log_likelihood(model: "ALR") -> Objective:
    """The sum of the regressions' log-likelihoods, in working coordinates."""
    rows, logits = model.rows, model.process.logits
    terms = [
        logits.objective(rows.outcomes(batch), basis, batch.offset, maps)
        for batch, (basis, maps) in zip(
            rows.transitions.informative_batches, rows.orthonormal_designs, strict=True
        )
    ]
    return lambda point: reduce(add, (term(point) for term in terms))


def starting_point(model: "ALR") -> Array:
    """Intercepts that give each regression its observed shares of the outcomes, and no slopes."""
    rows, params = model.rows, np.zeros(len(model.layout.names))
    for batch in rows.transitions.informative_batches:
        counts = np.bincount(rows.outcomes(batch), minlength=len(batch.regression.outcomes))
        if not counts.all():
            absent = model.state_space.labels[batch.regression.outcomes[counts.argmin()]]
            where = wording.visits_covered(model, batch.regression)
            raise EstimationError(f"The state {show(absent)} never occurs at {where}.")
        params[batch.regression.parameter_index[:, 0]] = (
            model.process.logits.start(counts) - batch.offset.mean()
        )
    return model.layout.working(params)
