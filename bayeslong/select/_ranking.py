"""Fitting a list of models and ranking them by a criterion."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import plural, warn
from bayeslong.errors import DataError, EstimationError, InferenceWarning
from bayeslong.nested.candidate import Candidate
from bayeslong.results.comparison import require_comparable

#: Criteria that agree to this many decimals are tied, since the rest is the optimiser's error.
_TIE_DECIMALS = 8


@dataclass(frozen=True)
class Ranking:
    """The `best` of the keys, its model, and every model's row, best first."""

    best: Any
    candidate: Candidate
    table: pd.DataFrame
    notes: list[str]


def ranked(
    labels: Mapping[Any, Mapping[str, Any]],
    build: Callable[[Any], Candidate],
    measure: Callable[[Any], Mapping[str, float]],
    criterion: str,
    ties: Sequence[str] = ("df",),
) -> Ranking:
    """Fit ``build(key)`` for each key of `labels`, whose values are its row's first cells.

    `measure` gives the other cells, and the columns `ties` break a tie in `criterion`. Only the
    best fit is kept in memory. A model that cannot be fitted comes last, with no criteria.
    """
    rows, errors, keys = [], [], list(labels)
    best: tuple[tuple[float, ...], int, Candidate] | None = None
    for position, key in enumerate(keys):
        try:
            candidate = build(key)
            fit = candidate.fit
        except (DataError, EstimationError) as error:
            rows.append(dict(labels[key]))
            errors.append(str(error))
            continue
        if fit.model.nesting.has_likelihood:
            best_so_far = {} if best is None else {"the best so far": best[2].fit}
            require_comparable(best_so_far | {candidate.model.formula: fit})
        rows.append({**labels[key], **measure(fit)})
        sort_key = (round(rows[-1][criterion], _TIE_DECIMALS), *(rows[-1][name] for name in ties))
        if np.isfinite(sort_key[0]) and (best is None or sort_key < best[0]):
            best = sort_key, position, candidate
    if best is None:
        cause = errors[0] if errors else f"Their {criterion} is not finite."
        raise EstimationError(f"None of the {plural(len(keys), 'model')} could be ranked. {cause}")
    table = pd.DataFrame(rows)
    others = table.drop(best[1]).sort_values([criterion, *ties], kind="stable").index
    table = table.loc[[best[1], *others]].reset_index(drop=True)
    if (table["df"] % 1 == 0).all():
        table["df"] = table["df"].astype(int)
    notes = []
    if errors:
        notes.append(
            f"{len(errors):,} of {plural(len(keys), 'model')} could not be fitted, and so could "
            f"not be chosen. The first cause: {errors[0]}"
        )
        warn(notes[0], InferenceWarning)
    return Ranking(keys[best[1]], best[2], table, notes)
