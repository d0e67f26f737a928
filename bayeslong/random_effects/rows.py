"""The arrays of some rows of a mixed model."""

from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._messages import warn
from bayeslong._typing import Array, Indices
from bayeslong.errors import DataWarning
from bayeslong.random_effects.design import RandomEffectsDesign
from bayeslong.random_effects.groups import Levels, places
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

    def sum_effects(self, effects: list[Array]) -> Any:
        """What the `effects` of the fitted levels add to each row's predictor."""
        total: Any = 0.0
        for k, (name, codes) in enumerate(self.fitted_levels.items()):
            if effects and not self.anonymous:
                columns = self.columns[:, self.model.groups.slices[name]]
                total = total + np.einsum("ij,ij->i", columns, effects[k][codes]) * (codes >= 0)
        return total

    def draw_effects(self, root: Array, rng: np.random.Generator, *, new_only: bool) -> Any:
        """What effects drawn with this `root` add, for every level or for the new ones."""
        total: Any = 0.0
        for name, where in self.model.groups.slices.items():
            wanted = self.fitted_levels[name] < 0 if new_only else np.True_
            if wanted.any():
                codes = np.arange(len(self.table)) if self.anonymous else self.levels[name][0]
                block = root[where, where]
                effects = rng.standard_normal((codes.max() + 1, len(block))) @ block.T
                total = (
                    total + np.einsum("ij,ij->i", self.columns[:, where], effects[codes]) * wanted
                )
        return total
