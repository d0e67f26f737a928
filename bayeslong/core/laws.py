"""A prior together with the unconstrained coordinates in which it is sampled.

PyMC sees a `Law` as one free variable in the user's units, whose transform leads to those
coordinates. So ``idata`` holds the very variables from which the response descends.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayeslong._typing import Array, Tensor
from bayeslong.engine import compat
from bayeslong.engine.rewriting import generators, random_parents, stabilised, substituted


class Mapped(NamedTuple):
    """A variable's `value` at some coordinates, its log-density, and the map's log-Jacobian.

    `implied` gives other tensors of the model that the coordinates determine more exactly.
    """

    value: Tensor
    logp: Tensor
    log_jacobian: Tensor
    implied: Mapping[Tensor, Tensor] = {}


class Law(NamedTuple):
    """A prior. Its expressions may depend on other variables of the model.

    Attributes
    ----------
    at, coordinates
        The map from coordinates to the value, and its inverse.
    draw
        A random value, made of distributions that are not in the model.
    logp
        The log-density of a value, if there is a shorter way to it than through the coordinates.
    """

    at: Callable[[Tensor], Mapped]
    coordinates: Callable[[Tensor], Tensor]
    draw: Tensor = None
    logp: Callable[[Tensor], Tensor] | None = None


def normal_logp(x: Tensor, sd: Any = 1.0) -> Tensor:
    """The sum of the log-densities of `x` under N(0, sd^2)."""
    return (-0.5 * pt.sqr(x / sd) - (pt.log(sd) + 0.5 * np.log(2 * np.pi))).sum()


def standard_normals(*shape: int) -> Tensor:
    return pt.cast(compat.pymc().Normal.dist(shape=shape), "float64")


def with_fresh_generators(prior: Tensor, kept: Sequence[Tensor] = ()) -> Tensor:
    """An independent copy of `prior`, which shares with it only the variables `kept`."""
    fresh = {x: pytensor.shared(np.random.default_rng()) for x in generators([prior], kept)}
    return substituted([prior], fresh | {x: x for x in kept})[0]


def log_density(distribution: Tensor, value: Tensor) -> Tensor:
    """PyMC's log-density of `distribution` at `value`, in a stable form."""
    logp = compat.pymc().logp(distribution, value, warn_rvs=False)
    inputs = {x: x.type() for x in (value, *random_parents([logp])) if x.owner is not None}
    outside = {new: old for old, new in inputs.items()}
    return substituted(stabilised(substituted([logp], dict(inputs))), outside)[0]


def default_transform(distribution: Tensor) -> Any:
    """PyMC's map from the range of `distribution` to the real line, or None if it needs none."""
    compat.pymc()
    from pymc.distributions.transforms import _default_transform

    return _default_transform(distribution.owner.op, distribution)


def support_point(distribution: Tensor) -> Tensor:
    """A point at which `distribution` has positive density."""
    compat.pymc()
    from pymc.distributions.distribution import support_point

    return support_point(distribution)


def law_of(distribution: Tensor, transform: Any) -> Law:
    """The law of one of PyMC's own distributions, under a `transform` or None."""
    inputs = distribution.owner.inputs

    def at(z: Tensor) -> Mapped:
        value = z if transform is None else transform.backward(z, *inputs)
        jacobian = 0.0 if transform is None else transform.log_jac_det(z, *inputs).sum()
        return Mapped(value, log_density(distribution, value), jacobian)

    def coordinates(value: Tensor) -> Tensor:
        return value if transform is None else transform.forward(value, *inputs)

    return Law(at, coordinates, distribution)


@cache
def _transform_class() -> type:
    class Standardised(compat.pymc().distributions.transforms.Transform):  # type: ignore[misc,name-defined]
        """A law's coordinates. PyMC passes the variable's size, and then its parents."""

        name = "standardised"

        def __init__(self, template: "_Template") -> None:
            self.template, self.ndim_supp = template, template.value.ndim

        def forward(self, value: Tensor, _: Any, *parents: Tensor) -> Tensor:
            return self.template.coordinates(value, parents)

        def backward(self, z: Tensor, _: Any, *parents: Tensor) -> Tensor:
            return self.template.at(z, parents).value

        def log_jac_det(self, z: Tensor, _: Any, *parents: Tensor) -> Tensor:
            return self.template.at(z, parents).log_jacobian

    return Standardised


class _Template:
    """A law's expressions, which PyMC asks for again with copies of the model's variables."""

    def __init__(self, law: Law, shape: tuple[int, ...], variables: Sequence[Tensor]) -> None:
        self.value = pt.tensor(dtype="float64", shape=shape)
        self.inverse = law.coordinates(self.value)
        self.z, self.draw = self.inverse.type(), law.draw
        self.mapped = [pt.as_tensor(x).astype("float64") for x in law.at(self.z)[:3]]
        self.density = law.logp(self.value) if law.logp else law.at(self.inverse).logp
        needed = ancestors([*self.mapped, self.draw], blockers=variables)
        self.parents = [x for x in needed if x in variables]

    def _given(self, parents: Sequence[Tensor]) -> dict[Tensor, Tensor]:
        return dict(zip(self.parents, parents, strict=False))

    def at(self, z: Tensor, parents: Sequence[Tensor]) -> Mapped:
        value, *logs = substituted(self.mapped, self._given(parents) | {self.z: pt.as_tensor(z)})
        return Mapped(pt.specify_shape(value, self.value.type.shape), *logs)

    def coordinates(self, value: Tensor, parents: Sequence[Tensor]) -> Tensor:
        given = self._given(parents) | {self.value: pt.as_tensor(value)}
        return substituted([self.inverse], given)[0]

    def logp(self, value: Tensor, *parents: Tensor) -> Tensor:
        (logp,) = substituted([self.density], self._given(parents) | {self.value: value})
        return pt.switch(pt.isnan(logp), -np.inf, logp)

    def drawn(self, *parents_and_size: Tensor) -> Tensor:
        draw = with_fresh_generators(self.draw, self.parents)
        (draw,) = substituted([draw], self._given(parents_and_size))
        return pt.specify_shape(draw, self.value.type.shape)


def as_distribution(law: Law, start: Array, variables: Sequence[Tensor]) -> tuple[Tensor, Any]:
    """`law` as a PyMC distribution that begins at `start`, and its transform.

    `variables` are those of the model so far.
    """
    template = _Template(law, start.shape, variables)

    def core(label: str, variable: Tensor) -> str:
        return f"({','.join(f'{label}{axis}' for axis in range(variable.ndim))})"

    given = ",".join(core(f"p{k}_", parent) for k, parent in enumerate(template.parents))
    distribution = compat.pymc().CustomDist.dist(
        *template.parents,
        dist=template.drawn,
        logp=template.logp,
        support_point=lambda *_: pt.as_tensor(start),
        signature=f"{given}->{core('n', template.value)}",
        class_name="Prior",
    )
    return distribution, _transform_class()(template)
