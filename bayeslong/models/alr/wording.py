"""What summaries and messages say about a transition model's tiers and states."""

from typing import TYPE_CHECKING

import numpy as np

from bayeslong._checks import listing, plural, show
from bayeslong.design.response import event_note
from bayeslong.models.alr import parameters
from bayeslong.models.alr.process import Tier
from bayeslong.models.alr.series import Series

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR


def tier_name(model: "ALR", tier: Tier) -> str:
    later = tier is model.process.tiers[-1] and model.learned["visits"][2] > tier.visit + 1
    return f"visit {tier.visit + 1}" + " and later" * later


def summary_notes(model: "ALR", series: Series) -> list[str]:
    states, tiers = model.state_space, model.process.tiers
    reference = next(states.labels[x.outcomes[0]] for x in tiers if len(x.outcomes) > 1)
    if model.logit == "ordinal":
        notes = ["logit P(state <= k) = cut - predictor: a positive effect favours later states."]
    elif len(states) == 2:
        notes = [event_note(states.name, reference, states.labels[1])]
    else:
        notes = [f"Each logit is of the state in its last brackets, against {show(reference)}."]
    if unused := [x for x in model.options["levels"] or () if x not in states.labels]:
        notes.append(f"Left out, because they never occur: the states {listing(unused)}.")
    if ended := int(series.ended.sum()):
        notes.append(f"Not modelled, as they follow absorption: {plural(ended, 'row')}.")
    return notes + parameters.dropped_note(model.learned["parameters"]) + absences(model)


def absences(model: "ALR") -> list[str]:
    """A sentence for each tier in which a state that it could give is never seen."""
    states, notes = model.state_space, []
    for tier in model.process.tiers:
        first = not tier.visit and model.form == "lags"
        possible = states.transient if first else range(len(states))
        if absent := [states.labels[k] for k in possible if k not in tier.outcomes]:
            notes.append(
                f"At {tier_name(model, tier)}, {states.name!r} is never {listing(absent)}. The "
                "model gives that probability 0 there and no parameters, whatever the priors."
            )
    return notes


def unseen_transitions(model: "ALR") -> list[str]:
    rows, states = model.rows, model.state_space
    later = rows.modelled[rows.series.panel.visits[rows.modelled] > 0]
    counts = np.zeros((len(states), len(states)))
    np.add.at(counts, (rows.series.codes[later - 1], rows.series.codes[later]), 1)
    unseen = (counts == 0) & counts.any(axis=1)[:, None] & counts.any(axis=0)
    return [states.text(pair, " to ") for pair in np.argwhere(unseen)]
