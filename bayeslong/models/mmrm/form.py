"""The covariance of two visits as a PyTensor expression of the parameters, and its derivatives.

Arrays of parameters have a row for each group. Their columns are the standard deviations, the
structure's parameters and the entries of the effects' Cholesky factor. They come in two forms:

- *values* hold the standard deviations and the structure's reported parameters themselves;
- *coordinates* hold the logs of those deviations, and the logits (or the log) of the structure's
  free parameters, so that they are unbounded.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import special

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.covariance.structures import Structure, VisitPairs
from bayeslong.engine.linker import Linked, link
from bayeslong.random_effects.design import cholesky_positions

#: The step of central differences in the coordinates, which have no units.
STEP = 1e-5
#: About this many covariances are held at once while they are differenced.
_BATCH_CELLS = 1_000_000


class Cells(NamedTuple):
    """The distinct pairs of visits, as arrays or tensors: `VisitPairs`, and `effect_products`."""

    later: Any
    earlier: Any
    distance: Any
    products: Any


@dataclass(frozen=True)
class CovarianceForm:
    """sigma_j sigma_k rho_jk + z_j' L L' z_k, where L has diagonal `blocks` of these sizes."""

    structure: Structure
    heterogeneous: bool
    blocks: tuple[int, ...]

    @cached_property
    def slices(self) -> tuple[slice, slice, slice]:
        """The columns of the standard deviations, the structure's parameters and L."""
        sds = self.structure.size if self.heterogeneous else 1
        serial = sds + self.structure.count
        entries = sum(size * (size + 1) // 2 for size in self.blocks)
        return slice(0, sds), slice(sds, serial), slice(serial, serial + entries)

    @property
    def width(self) -> int:
        """The number of parameters of each group."""
        return self.slices[2].stop

    @cached_property
    def _entry_pairs(self) -> tuple[Indices, ...]:
        """The pairs of entries of L that share a column."""
        columns = cholesky_positions(self.blocks)[1]
        return np.nonzero(columns[:, None] == columns)

    def effect_products(self, later: Array, earlier: Array) -> Array:
        """What multiplies each product of entries of L (rows), given the two visits' rows of Z."""
        rows, (a, b) = cholesky_positions(self.blocks)[0], self._entry_pairs
        return later.T[rows[a]] * earlier.T[rows[b]]

    def covariances(self, sd: Tensor, reported: Tensor, cholesky: Tensor, cells: Cells) -> Tensor:
        """That of each of the `cells` in each group, from the three parts of the values."""
        if self.heterogeneous:
            scale = sd[:, cells.later] * sd[:, cells.earlier]
        else:
            scale = sd.sum(axis=1, keepdims=True) ** 2
        total = scale * self.structure.between(reported, VisitPairs(*cells[:3]))
        a, b = self._entry_pairs
        return total + pt.dot(cholesky[:, a] * cholesky[:, b], cells.products) if len(a) else total

    def value_tensors(self, coordinates: Tensor) -> list[Tensor]:
        """The three parts of the values, as `covariances` takes them."""
        log_sd, serial, cholesky = (coordinates[:, x] for x in self.slices)
        low, high = self.structure.bounds
        free = pt.exp(serial) if np.isinf(high) else low + (high - low) * pt.sigmoid(serial)
        return [pt.exp(log_sd), self.structure.reported(free), cholesky]

    def coordinates(self, sd: Array, free: Array, cholesky: Array) -> Array:
        """Those of one group, given the structure's `free` parameters."""
        low, high = self.structure.bounds
        serial = np.log(free) if np.isinf(high) else special.logit((free - low) / (high - low))
        return np.r_[np.log(sd), serial, cholesky]

    def values(self, coordinates: Array) -> Array:
        return np.hstack(_linked(self).values(coordinates))

    def value_jacobian(self, coordinates: Array) -> Array:
        """The derivatives of one group's values (rows) by its coordinates."""
        steps = STEP * np.eye(self.width)
        return (self.values(coordinates + steps) - self.values(coordinates - steps)).T / (2 * STEP)

    def at_values(self, values: Array, cells: Cells) -> Array:
        """`covariances` on arrays."""
        return _linked(self).covariances(*(values[:, x] for x in self.slices), *cells)[0]

    def gradient(self, coordinates: Array, by_cells: Array, cells: Cells) -> Array:
        """A function's gradient by the coordinates, from that by the covariances."""
        return _linked(self).pullback(coordinates, by_cells, *cells)[1]

    def derivatives(self, coordinates: Array, by_cells: Array, cells: Cells) -> tuple[Array, Array]:
        """For one group, V_k shaped (k, cells), and the sum over cells of `by_cells` times V_kl."""
        first, second = np.empty((self.width, len(by_cells))), np.empty((self.width,) * 2)
        count, steps = max(_BATCH_CELLS // len(by_cells), 1), STEP * np.eye(self.width)
        for start in range(0, self.width, count):
            some = slice(start, start + count)
            weights = np.tile(by_cells, (len(steps[some]), 1))
            up, down = (
                _linked(self).pullback(coordinates + x, weights, *cells)
                for x in (steps[some], -steps[some])
            )
            first[some], second[some] = (
                (a - b) / (2 * STEP) for a, b in zip(up, down, strict=True)
            )
        return first, (second + second.T) / 2


class _LinkedForm(NamedTuple):
    values: Linked
    covariances: Linked
    pullback: Linked


@lru_cache(maxsize=64)
def _linked(form: CovarianceForm) -> _LinkedForm:
    coordinates, by_cells, *parts = pt.dmatrices(5)
    cells = Cells(pt.lvector(), pt.lvector(), pt.dvector(), pt.dmatrix())
    values = form.value_tensors(coordinates)
    covariances = form.covariances(values[0], values[1], values[2], cells)
    gradient = pytensor.grad(None, coordinates, known_grads={covariances: by_cells})
    return _LinkedForm(
        link([coordinates], values),
        link([*parts, *cells], [form.covariances(parts[0], parts[1], parts[2], cells)]),
        link([coordinates, by_cells, *cells], [covariances, gradient]),
    )
