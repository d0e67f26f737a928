"""What summaries and messages say about a transition model's regressions and states."""

from typing import TYPE_CHECKING

import numpy as np

from bayeslong._messages import listing, plural, show
from bayeslong.design.events import event_note
from bayeslong.design.panel import subjects_fact
from bayeslong.models.alr import parameters
from bayeslong.models.alr.series import StateSeries
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import VisitRegression

if TYPE_CHECKING:
    from bayeslong.models.alr.specification import TransitionModel

_HISTORIES = {
    "sum": "the sum of 2y - 1 over earlier visits",
    "split": "the counts of earlier events and non-events",
    "each": "2y - 1 at each earlier visit",
}


def facts(model: "TransitionModel") -> dict[str, str]:
    """What the head of a summary adds for a transition model."""
    states, kind = model.state_space, model.history_type
    labels = [f"{x}{' (absorbing)' * (x in states.absorbing)}" for x in states.labels]
    modelled = "transitions, given each first state"
    modelled = modelled if model.first_modelled_visit else "visits, with the first"
    return {
        "Subjects": subjects_fact(*model.learned["visits"]),
        "States": (" < " if model.logit == "ordinal" else ", ").join(labels),
        **({} if kind == "lags" else {"History": _HISTORIES[kind]}),
        "Modelled": f"{model.nobs:,} {modelled}",
        "Step": model.grid.describe(),
    }


def visits_covered(model: "TransitionModel", regression: VisitRegression) -> str:
    """The visits of a regression, such as "visit 3 and later"."""
    later = (
        regression is model.process.regressions[-1]
        and model.learned["visits"][2] > regression.first_visit + 1
    )
    return f"visit {regression.first_visit + 1}" + " and later" * later


def summary_notes(model: "TransitionModel", series: StateSeries) -> list[str]:
    states = model.state_space
    reference = states.labels[model.process.reference]
    if model.logit == "ordinal":
        notes = ["logit P(state <= k) = cut - predictor: a positive effect favours later states."]
    elif len(states) == 2:
        notes = [event_note(states.name, reference, states.labels[1])]
    else:
        notes = [f"Each logit is of the state in its last brackets, against {show(reference)}."]
    if unused := [x for x in model.options["levels"] or () if x not in states.labels]:
        notes.append(f"Left out, because they never occur: the states {listing(unused)}.")
    if count := int(series.after_absorption.sum()):
        notes.append(f"Not modelled, as they follow absorption: {plural(count, 'row')}.")
    if count := int((series.codes == UNKNOWN).sum()):
        notes.append(
            f"The likelihood sums over the unseen states at {plural(count, 'missed visit')}, "
            "which assumes that they are missing at random."
        )
    if model.has_effects and model.first_modelled_visit:
        notes.append(
            "Given the covariates, a subject's effect is taken to be unrelated to its first state. "
            "To relax that, add the first state as a covariate."
        )
    return notes + parameters.dropped_note(model.learned["parameters"]) + absences(model)


def absences(model: "TransitionModel") -> list[str]:
    """A sentence for each regression in whose visits a possible state never occurs."""
    states, notes = model.state_space, []
    for regression in model.process.regressions:
        at_entry = not regression.first_visit and model.history_type == "lags"
        possible = states.transient if at_entry else range(len(states))
        if absent := [states.labels[k] for k in possible if k not in regression.outcomes]:
            notes.append(
                f"At {visits_covered(model, regression)}, {states.name!r} is never "
                f"{listing(absent)}. The model gives that probability 0 there and no parameters, "
                "whatever the priors."
            )
    return notes


def unseen_transitions(model: "TransitionModel") -> list[str]:
    """The transitions that never occur, between states that are otherwise left and entered."""
    rows, states = model.rows, model.state_space
    later = rows.modelled[rows.series.panel.visits[rows.modelled] > 0]
    later = later[rows.series.codes[later - 1] != UNKNOWN]
    counts = np.zeros((len(states), len(states)))
    np.add.at(counts, (rows.series.codes[later - 1], rows.series.codes[later]), 1)
    unseen = (counts == 0) & counts.any(axis=1)[:, None] & counts.any(axis=0)
    return [states.text(pair, " to ") for pair in np.argwhere(unseen)]
