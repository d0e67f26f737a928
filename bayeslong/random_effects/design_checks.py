"""What a mixed model's design says about its variances, before any response is read."""

from itertools import combinations
from typing import Any

import numpy as np

from bayeslong._messages import listing, show
from bayeslong.core.layout import qualified
from bayeslong.design.frames import wide_hint
from bayeslong.errors import DataError
from bayeslong.random_effects.groups import same_partition
from bayeslong.random_effects.identification import Unidentified, unidentified


def _single_outcomes(model: Any) -> bool:
    """Whether each response is one trial or one category, which has no variance of its own."""
    return model.single_trials or model.categories is not None


def check_levels(model: Any) -> None:
    """Refuse a factor whose levels leave its variance nothing to describe."""
    rows, single = model.rows, _single_outcomes(model)
    for name, (_, labels) in rows.levels.items():
        effects = model.groups.effects[name]
        if len(labels) == 1:
            raise DataError(
                f"The grouping factor {name!r} has only one level, {show(labels[0])}, so there "
                "is no variance between levels to estimate. Remove its group term."
            )
        if len(labels) != model.observations or rows.weights is not None:
            continue
        rivals = [
            ("chance in a single trial", single),
            ("chance in whether that row is zero", qualified("zero", "Intercept") in effects),
            ("the residual variance", model.normal_errors and "Intercept" in effects),
        ]
        for rival in (rival for rival, applies in rivals if applies):
            raise DataError(
                f"The grouping factor {name!r} has one level for each row, so its variance "
                f"cannot be told from {rival}. Group by the subject's column instead."
                + wide_hint(model.scope.columns)
            )
    for a, b in combinations(rows.levels, 2):
        shared = set(model.groups.effects[a]) & set(model.groups.effects[b])
        if shared and same_partition(rows.levels[a][0], rows.levels[b][0]):
            raise DataError(
                f"The factors {a!r} and {b!r} put the rows in the same groups, so their "
                f"variances of {listing(sorted(shared))} cannot be told apart. Remove one."
            )


def unidentified_variances(model: Any) -> Unidentified | None:
    """The first part's variances that the design leaves open, if there are any."""
    rows, parts = model.rows, model.layout.parts
    # A weight stands for repeats of its row, which show that row's own variance.
    single = rows.weights is None or bool((rows.weights == 1).all())
    dispersion = None
    if single and "dispersion" in parts and not _single_outcomes(model):
        part = parts["dispersion"]
        dispersion = (
            rows.working["dispersion"][:, part.free],
            [part.names[k] for k in part.free],
        )
    for name in ("mean", *model.effect_parts):
        fixed = rows.working[name][:, parts[name].free]
        if name == "mean" and "threshold" in parts:
            fixed = np.hstack([fixed, rows.working["threshold"]])
        if problem := unidentified(
            rows.random_design.of_parts(name),
            model.components.of_part(name),
            fixed,
            dispersion if name == "mean" else None,
            binary=single and (_single_outcomes(model) or name == "zero"),
        ):
            return problem
    return None
