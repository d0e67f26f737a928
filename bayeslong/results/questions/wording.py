"""What a table of means or slopes says about itself."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayeslong._messages import listing, show
from bayeslong.results.questions.averaging import Averager
from bayeslong.results.questions.combinations import level_text
from bayeslong.results.questions.estimates import Description
from bayeslong.results.questions.quantities import Quantities, estimable

_RATIOS = {"log": "ratio", "logit": "odds ratio"}
#: A message names at most this many empty cells.
_CELLS_NAMED = 3


def _settings(row: pd.DataFrame) -> str:
    """The first of some rows, as in ``age = 41.2, sex = F``."""
    values = ((name, column.iloc[0]) for name, column in row.items())
    return ", ".join(
        f"{name} = {f'{x:.6g}' if isinstance(x, float) else level_text([x])}" for name, x in values
    )


def _grid_facts(averager: Averager) -> dict[str, str]:
    grid, facts = averager.grid, {}
    averaged = {
        "as in the fitted rows" if averager.by_row else "by their frequencies": grid.counted,
        "with equal weights": [x for x in grid.others if x not in (*grid.counted, *grid.held)],
    }
    if phrases := [f"{', '.join(names)}, {how}" for how, names in averaged.items() if names]:
        facts["Averaged over"] = "; ".join(phrases)
    if grid.held:
        held = averager.mean.model.schema.as_given(grid.others[grid.held].head(1))
        facts["Held at"] = _settings(held)
    return facts


def _why_not_estimable(averager: Averager) -> str:
    mean, cells = averager.mean, averager.empty_cells()
    aliasing = [design.aliasing for design in mean.designs if design.aliasing is not None]
    aliased = " ".join(name for x in aliasing for name in x.aliased)
    cells = cells[[name for name in cells if name in aliased] or list(cells)].drop_duplicates()
    named = mean.model.schema.as_given(cells.head(_CELLS_NAMED))
    where = "; ".join(_settings(named.iloc[[k]]) for k in range(len(named)))
    sentences = [f"The fitted rows say nothing of the mean at {where}."] if where else []
    sentences += [x.note for x in aliasing]
    return " ".join([*sentences, "Leave those levels out with at=, or remove a term."])


def describe(
    base: Description,
    averager: Averager,
    quantities: Quantities,
    at: Mapping[str, Any],
    variable: str | None,
) -> Description:
    """`base` with what these means are, or these slopes in `variable`."""
    mean, model = averager.mean, averager.mean.model
    response, notes = model.response.label, mean.notes()
    if not averager.on_response:
        scale = "link" if mean.link == "identity" else mean.link
        subject, quantity = f"{response}, on the {scale} scale", f"{response} ({scale} scale)"
    elif mean.categories is not None:
        subject, quantity = f"the probabilities of {response}", "probability"
    else:
        subject = quantity = response
    title = f"Marginal means of {subject}" if variable is None else f"Slopes of {subject}"
    if variable is not None:
        title, quantity = f"{title} in {variable}", f"slope of {quantity} in {variable}"
    if model.learned.get("levels"):
        typical = averager.on_response and mean.link != "identity"
        meaning = ", so these are the means of a typical group, not of the population" * typical
        notes.append(f"Random effects are set to zero{meaning}.")
    at_means = [x for x in averager.grid.cells if x not in at and mean.covariates[x].levels is None]
    if at_means:
        example = f"at={{{show(at_means[0])}: [...]}}"
        notes.append(
            f"{listing(at_means)} is numeric and at its mean. For other values, give {example}."
        )
    all_known = estimable(quantities.gaps).all()
    return replace(
        base,
        title=title,
        quantity=quantity,
        facts=base.facts | _grid_facts(averager),
        notes=[*notes, *base.notes],
        ratios=None if mean.categories is not None else _RATIOS.get(quantities.link),
        not_estimable="" if all_known else _why_not_estimable(averager),
        time=model.options.get("time"),
    )
