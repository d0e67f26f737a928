"""Which visits share a regression, and what each regression's rows can estimate."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong.design import rank
from bayeslong.errors import DataError
from bayeslong.models.alr import parameters
from bayeslong.models.alr.fitted_visits import FittedVisits
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import features

if TYPE_CHECKING:
    from bayeslong.models.alr.specification import TransitionModel


def learn_regressions(model: "TransitionModel", rows: FittedVisits) -> dict[str, Any]:
    """The parameters of each regression.

    Each visit with fewer earlier ones than the model has lags gets a regression of its own.
    """
    first, series, name = model.first_modelled_visit, rows.series, model.state_space.name
    last = max(model.options["lags"], 1) if model.history_type == "lags" else first
    tiers, seen = series.panel.visits.clip(max=last), np.zeros((last + 1, len(series.states)), bool)
    seen[tiers[rows.modelled], rows.codes] = True
    counts = seen[first:].sum(axis=1)
    if not counts.all():
        raise DataError(
            f"No subject's {name!r} is seen at its visit {first + counts.argmin() + 1}, which has "
            "coefficients of its own. Use fewer lags, or a longer spacing=."
        )
    if (counts == 1).all():
        raise DataError(
            f"All subjects have the same {name!r} at each modelled visit, so the transitions have "
            "no finite estimate. Check the column."
        )
    histories = rows.histories = rows.histories_of(seen)
    memory, drafts = histories.memory(model.history, series), []
    for visit in range(first, last + 1):
        covered = tiers[rows.rows[histories.owners]] == visit
        covered &= histories.absorbed_in == UNKNOWN
        covariates = rows.covariates.matrix[histories.owners[covered]]
        x = features(model.history, visit, memory[covered], covariates)
        outcomes, triangle = (
            np.flatnonzero(seen[visit]).tolist(),
            rank.triangle(x) / np.sqrt(len(x)),
        )
        drafts.append(parameters.RegressionDraft(visit, outcomes, triangle))
    return parameters.learn(
        drafts,
        model.history,
        model.designs["mean"],
        ordinal=model.logit == "ordinal",
        shared=model.options["shared_slopes"],
    )
