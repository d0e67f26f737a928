"""Which visits share a regression, and what each regression's rows can estimate."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._typing import Indices
from bayeslong.design import rank
from bayeslong.errors import DataError
from bayeslong.models.alr import parameters
from bayeslong.models.alr.fitted_visits import FittedVisits
from bayeslong.models.alr.transitions import features, regression_numbers

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR


def learn_regressions(model: "ALR", rows: FittedVisits, visits: Indices) -> dict[str, Any]:
    """The parameters of each regression, given the visit that each modelled row is.

    Each visit with fewer earlier ones than the model has lags gets a regression of its own.
    """
    first = model.first_modelled_visit
    last = max(model.options["lags"], 1) if model.history_type == "lags" else first
    first_visits, drafts = list(range(first, last + 1)), []
    numbers = regression_numbers(first_visits, visits)
    for number, visit in enumerate(first_visits):
        covered = numbers == number
        x = features(model.history, visit, rows.memory[covered], rows.covariates.matrix[covered])
        outcomes = np.flatnonzero(np.bincount(rows.codes[covered])).tolist()
        triangle = rank.triangle(x) / np.sqrt(len(x))
        drafts.append(parameters.RegressionDraft(visit, outcomes, triangle))
    if all(len(draft.outcomes) == 1 for draft in drafts):
        raise DataError(
            f"All subjects have the same {model.state_space.name!r} at each modelled visit, so "
            "the transitions have no finite estimate. Check the column."
        )
    return parameters.learn(
        drafts,
        model.history,
        model.designs["mean"],
        ordinal=model.logit == "ordinal",
        shared=model.options["shared_slopes"],
    )
