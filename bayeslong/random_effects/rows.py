"""The arrays of some rows of a mixed model."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._messages import warn
from bayeslong._typing import Array, Indices
from bayeslong.errors import DataWarning
from bayeslong.random_effects.design import RandomEffectsDesign
from bayeslong.random_effects.groups import Levels, is_nested, places
from bayeslong.regression.family_model import FamilyRows


class MixedRows(FamilyRows):
    """`FamilyRows` with their groups.

    Attributes
    ----------
    anonymous
        Whether to take every row's levels as new ones, without reading them.
    """

    model: Any
    anonymous = False

    @cached_property
    def columns(self) -> Array:
        """What multiplies each effect, on the user's scale."""
        groups = self.model.groups
        matrices = {key: self.model.matrix(key, self.table) for key in groups.designs}
        return groups.stacked(matrices, len(self.table))

    @cached_property
    def levels(self) -> dict[str, Levels]:
        return self.model.groups.levels(self.table)

    @cached_property
    def subjects(self) -> Indices | None:
        """Each row's level of the factor that holds all the others; None if factors are crossed."""
        codes = [x for x, _ in self.levels.values()] or [np.arange(len(self.table))]
        return next((x for x in codes if all(is_nested(inner, x) for inner in codes)), None)

    @cached_property
    def random_design(self) -> RandomEffectsDesign:
        groups = self.model.groups
        return groups.random_design(self.levels, self.columns, groups.components.basis)

    @cached_property
    def fitted_levels(self) -> dict[str, Indices]:
        """For each factor, each row's level among the fitted ones, or -1 for a new one."""
        model = self.model
        if self.table is model.stored_table and not self.anonymous:
            return {name: codes for name, (codes, _) in self.levels.items()}
        if model.stored_table is None and not self.anonymous and model.groups.columns:
            warn(
                "The file was saved with data=False, so it holds no subject's effects, and every "
                "subject counts as new. Pass effects='zero' to say that this is meant.",
                DataWarning,
            )
        if self.anonymous or model.stored_table is None:
            return {name: np.full(len(self.table), -1) for name in model.groups.columns}
        return {
            name: places(labels, model.rows.levels[name][1])[codes]
            for name, (codes, labels) in self.levels.items()
        }

    def _by_part(self, name: str, effects: Array) -> dict[str, Array]:
        """What one factor's `effects`, with a row for each of these rows, add to each predictor."""
        groups = self.model.groups
        products = self.columns[:, groups.slices[name]] * effects
        parts = np.array(groups.components.parts[groups.slices[name]])
        return {part: products @ (parts == part) for part in dict.fromkeys(parts.tolist())}

    def with_effects(self, given: Mapping[str, Array], effects: list[Array]) -> dict[str, Array]:
        """The predictors `given`, plus the `effects` of the fitted levels."""
        predictors = dict(given)
        for k, (name, codes) in enumerate(self.fitted_levels.items()):
            if effects and not self.anonymous:
                known = effects[k][codes] * (codes >= 0)[:, None]
                predictors |= {x: predictors[x] + y for x, y in self._by_part(name, known).items()}
        return predictors

    def with_drawn_effects(
        self, given: Mapping[str, Array], root: Array, rng: np.random.Generator, *, new_only: bool
    ) -> dict[str, Array]:
        """`given`, plus effects drawn with this `root`, for every level or for the new ones."""
        predictors = dict(given)
        for name, where in self.model.groups.slices.items():
            wanted = self.fitted_levels[name] < 0 if new_only else np.True_
            if wanted.any():
                codes = np.arange(len(self.table)) if self.anonymous else self.levels[name][0]
                block = root[where, where]
                effects = rng.standard_normal((codes.max() + 1, len(block))) @ block.T
                for part, added in self._by_part(name, effects[codes]).items():
                    predictors[part] = predictors[part] + added * wanted
        return predictors

    def effect_sds(self, root: Array) -> dict[str, Array]:
        """For each part with effects, the standard deviation of what they add to each row."""
        squares, parts = (self.columns @ root) ** 2, np.array(self.model.components.parts)
        return {part: np.sqrt(squares @ (parts == part)) for part in dict.fromkeys(parts.tolist())}
