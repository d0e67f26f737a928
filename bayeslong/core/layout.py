"""A model's parameters: their names, and well-conditioned working coordinates for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._messages import listing, nearest
from bayeslong._typing import Array, Indices
from bayeslong.design.matrix import Block, Design
from bayeslong.design.rank import all_but
from bayeslong.engine.linalg import block_diagonal, inverse_root
from bayeslong.engine.smoothing import Penalty
from bayeslong.errors import OptionError

#: A curvature below this, in units of the prior's scale, is flat: the standard error is then a
#: thousand prior standard deviations, as under separation.
FLAT = 1e-6
#: A parameter takes part in a flat direction if that moves it by this share of its own scale.
_INVOLVED = 1e-3
#: Along a flat direction, squared scores under this share of the curvature mean separation.
_LEAST_SQUARED_SCORES = 1e-3
#: Rounding spoils a standard error whose variance inflation factor is above this.
_LARGEST_INFLATION = 1e14


def qualified(part: str, term: str) -> str:
    """A term's name among all the parameters."""
    return term if part == "mean" else f"{part}~{term}"


@dataclass(frozen=True)
class Part:
    """The coefficients of one linear predictor, which are ``transform @ working``.

    By default the free working coordinates have independent normal priors with means `centre`
    and standard deviation `scale`. Each moves the predictor by one unit in root mean square, so
    `scale` is also the size of a large change in the predictor.

    Thresholds stand in for another part's intercept, so they move when its columns are centred:
    `shift` holds, by part, the matrix that adds that part's working coordinates to these
    coefficients. The working coordinates listed in `ordered` must increase.
    """

    name: str
    columns: list[str]
    transform: Array
    centre: Array
    scale: float
    terms: Mapping[str, Indices] = field(default_factory=dict)
    blocks: Sequence[Block] = ()
    shift: Mapping[str, Array] = field(default_factory=dict)
    ordered: Sequence[int] = ()

    @classmethod
    def of(cls, name: str, design: Design, centre: Array, scale: float) -> "Part":
        return cls(name, design.names, design.transform, centre, scale, design.terms, design.blocks)

    @cached_property
    def names(self) -> list[str]:
        return [qualified(self.name, column) for column in self.columns]

    @cached_property
    def free(self) -> Indices:
        """The columns that carry no penalty."""
        return all_but(len(self.columns), [block.penalised for block in self.blocks])

    def unit(self, block: Block) -> float:
        """A penalised coefficient of `block`, divided by its working coordinate."""
        return float(self.transform[block.penalised[0], block.penalised[0]])


class Layout:
    """Parts laid end to end, as in ``fit.params``."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = {part.name: part for part in parts}
        self.names = [name for part in parts for name in part.names]
        ends = np.cumsum([len(part.columns) for part in parts])
        self.slices = {
            part.name: slice(int(end) - len(part.columns), int(end))
            for part, end in zip(parts, ends, strict=True)
        }
        self.transform = block_diagonal(*(part.transform for part in parts))
        for part in parts:
            for other in part.shift.keys() & self.slices.keys():
                self.transform[self.slices[part.name], self.slices[other]] = part.shift[other]
        self.centre = np.concatenate([part.centre for part in parts])
        self.scales = np.concatenate([np.full(len(part.columns), part.scale) for part in parts])

    def split(self, vector: Array) -> dict[str, Array]:
        """Each part's share of a vector laid out like the parameters."""
        return {name: vector[where] for name, where in self.slices.items()}

    def working(self, values: Array) -> Array:
        """The working coordinates of coefficients, or of each column of a root."""
        return np.linalg.solve(self.transform, values)

    @cached_property
    def terms(self) -> dict[str, list[str]]:
        """The parameters of each term."""
        return {
            qualified(part.name, term): [part.names[k] for k in columns]
            for part in self.parts.values()
            for term, columns in part.terms.items()
        }

    @cached_property
    def curves(self) -> dict[str, tuple[Part, Block]]:
        """Each spline curve, by its qualified label."""
        return {
            qualified(part.name, block.label): (part, block)
            for part in self.parts.values()
            for block in part.blocks
        }

    @cached_property
    def penalties(self) -> dict[str, Penalty]:
        """The penalty of each penalised curve, in working coordinates."""
        return {
            label: Penalty(
                block.penalised + self.slices[part.name].start,
                None if block.penalty is None else block.penalty * part.unit(block) ** 2,
            )
            for label, (part, block) in self.curves.items()
            if len(block.penalised)
        }

    def undetermined(self, curvature: Array) -> list[str]:
        """The parameters that move along directions in which the objective is `FLAT`."""
        if not np.isfinite(curvature).all() or not len(curvature):
            return []
        scaled = curvature * np.outer(self.scales, self.scales)
        if inverse_root(scaled - FLAT * np.eye(len(scaled))) is not None:
            return []
        values, vectors = np.linalg.eigh(scaled)
        flat = vectors[:, np.abs(values) < FLAT]
        moves = np.linalg.norm(self.transform @ flat, axis=1) / np.linalg.norm(
            self.transform, axis=1
        )
        return [name for name, move in zip(self.names, moves, strict=True) if move > _INVOLVED]

    def only_looks_flat(self, curvature: Array, scores: Array) -> bool:
        """Whether a maximum is `undetermined` only because a far outlier sets a column's scale.

        At a finite maximum the rows' squared `scores` add up to about the curvature, in every
        direction. On the way to an infinite one, they vanish as the curvature's square does.
        """
        root = inverse_root(curvature)
        if root is None or ((root**2).sum(1) * curvature.diagonal() > _LARGEST_INFLATION).any():
            return False
        _, errors, axes = np.linalg.svd(root / self.scales[:, None])
        whitened = scores @ (root @ axes[errors**2 * FLAT > 1].T)
        return bool((np.linalg.eigvalsh(whitened.T @ whitened) > _LEAST_SQUARED_SCORES).all())


def parameter_vector(params: Any, names: Sequence[str]) -> Array:
    """A user's parameters, by name or in order, as an array in the order of `names`."""
    if hasattr(params, "keys"):
        by_name = dict(params)
        for name in by_name.keys() - set(names):
            raise OptionError(
                f"There is no parameter {name!r}.{nearest(name, names)} "
                f"The parameters are {listing(names, 30)}."
            )
        if missing := [name for name in names if name not in by_name]:
            raise OptionError(f"params gives no value for {listing(missing)}. Give every one.")
        params = [by_name[name] for name in names]
    values = np.asarray(params, dtype=float)
    if values.shape != (len(names),):
        raise OptionError(
            f"params has {values.size} values, but the model has {len(names)}: "
            f"{listing(names, 30)}."
        )
    return values
