"""What a mixed model makes of one draw from its posterior."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.core.graph import variable_name
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.model import MixedModel


def effects_name(group: str) -> str:
    """The variable of ``idata`` that holds one factor's effects."""
    return variable_name(f"{group}_effects")


def at_draw(model: MixedModel, estimate: Estimate, draw: Mapping[str, Array]) -> Estimate:
    """`estimate` with the effects of one draw, which simulation then holds."""
    names = [effects_name(group) for group in model.groups.columns]
    return replace(
        estimate, private={"effects": [draw[x] for x in names if x in draw], "held": True}
    )


def discrepancies(model: MixedModel) -> dict[str, Callable[[Array], float]]:
    """The spread between and within the levels of each factor."""
    statistics: dict[str, Callable[[Array], float]] = {}
    for group, (codes, labels) in model.rows.levels.items():
        if len(labels) < len(codes):
            statistics[f"spread between {group} means"] = partial(_between, codes)
            statistics[f"spread within {group}"] = partial(_within, codes)
    return statistics


def _between(codes: Indices, y: Array) -> float:
    return float(np.std(np.bincount(codes, y) / np.bincount(codes)))


def _within(codes: Indices, y: Array) -> float:
    return float(np.std(y - (np.bincount(codes, y) / np.bincount(codes))[codes]))
