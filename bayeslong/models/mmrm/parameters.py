"""The covariance parameters as users see them, and how they map to those of `CovarianceForm`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.engine.linalg import block_diagonal
from bayeslong.models.mmrm.form import CovarianceForm
from bayeslong.random_effects.components import VarianceComponents


@dataclass(frozen=True)
class CovarianceParameters:
    """Each group's standard deviations, correlations and variance `components`, group by group.

    Attributes
    ----------
    visits, groups
        Their labels. A model without groups has the one label "".
    unit
        The size of a typical residual, which is the unit of the effects' Cholesky factor.
    """

    form: CovarianceForm
    components: VarianceComponents
    visits: list[str]
    groups: list[str]
    unit: float

    @cached_property
    def own_names(self) -> list[str]:
        """Those of one group's parameters, without the group."""
        sds = [f"sd~{x}" for x in self.visits] if self.form.heterogeneous else ["sd~residual"]
        return sds + self.form.structure.names(self.visits) + self.components.names

    @property
    def suffixes(self) -> list[str]:
        """What ends the names of each group's parameters."""
        return [f"[{group}]" if group else "" for group in self.groups]

    @cached_property
    def names(self) -> list[str]:
        return [name + suffix for suffix in self.suffixes for name in self.own_names]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups), self.form.width

    @cached_property
    def kinds(self) -> Array:
        """What each parameter is: a residual "sd", one of the "structure", or an "effect"."""
        sizes = [x.stop - x.start for x in self.form.slices]
        return np.tile(np.repeat(["sd", "structure", "effect"], sizes), len(self.groups))

    @cached_property
    def is_correlation(self) -> Mask:
        """For each parameter, whether it is a correlation. The others are positive."""
        return np.array([name.startswith("corr~") for name in self.names])

    def reported(self, coordinates: Array) -> tuple[Array, Array]:
        """The parameters, and their derivatives by the coordinates, all as flat vectors."""
        coordinates, effects = coordinates.reshape(self.shape), self.form.slices[2]
        values, jacobians = self.form.values(coordinates), []
        for own, group in zip(values, coordinates, strict=True):
            jacobians.append(self.form.value_jacobian(group))
            own[effects], by_entries = self.components.parameters(self.unit * group[effects])
            jacobians[-1][effects, effects] = self.unit * by_entries
        return values.ravel(), block_diagonal(*jacobians)

    def by_group(self, params: Array) -> Array:
        """These parameters with a row for each group, from a vector that ends with them."""
        return params[len(params) - len(self.names) :].reshape(self.shape)

    def values(self, params: Array) -> Array:
        """The values of `CovarianceForm`, from a vector that ends with these parameters."""
        values = self.by_group(params).copy()
        effects = self.form.slices[2]
        for own in values if self.form.blocks else ():
            own[effects] = self.components.cholesky_entries(own[effects]) / self.unit
        return values
