"""A user's PyMC prior on one number: its range, its corners and its derivatives."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from bayeslong._messages import show
from bayeslong._typing import Array, Tensor
from bayeslong.core import laws
from bayeslong.engine import compat
from bayeslong.engine.linker import link
from bayeslong.engine.rewriting import is_random, random_parents, stabilised, substituted
from bayeslong.errors import OptionError
from bayeslong.storage import distributions

#: From a number to its log prior density and the first two derivatives of that.
Derivatives = Callable[[Array], Any]

_BRANCHING = (ps.Abs, ps.LT, ps.LE, ps.GT, ps.GE)
#: A prior's slope is compared at this relative distance on the two sides of a corner.
_BESIDE = 1e-9


def checked(key: str, prior: Any) -> Tensor:
    if not (
        isinstance(prior, pt.TensorVariable)
        and is_random(prior)
        and not prior.ndim
        and prior.dtype.startswith("float")
    ):
        raise OptionError(
            f"The prior for {key!r} is {show(prior)}, but must be a continuous PyMC distribution "
            "of one number, made with .dist(), such as pm.Normal.dist(0, 1)."
        )
    return prior


def frozen(priors: Mapping[str, Any]) -> dict[str, Any]:
    """`priors`, with any `pm.Data` in them fixed at its present value, as a model never changes."""
    tensors = {key: x for key, x in priors.items() if isinstance(x, pt.TensorVariable)}
    data = {
        x: pt.constant(x.get_value())
        for x in ancestors(list(tensors.values()))
        if isinstance(x, SharedVariable) and not isinstance(x.type, RandomType)
    }
    return dict(priors) | dict(zip(tensors, substituted(list(tensors.values()), data), strict=True))


def random_arguments(prior: Tensor) -> list[Tensor]:
    """The hyperparameters of `prior`. The components of a mixture are not among them."""
    if not random_parents(prior.owner.inputs):
        return []
    return random_parents([compat.pymc().logp(prior, prior.type(), warn_rvs=False)])


def _typical(expression: Tensor) -> Tensor:
    """`expression`, with each random variable in it at a typical value."""
    points = {x: _typical(laws.support_point(x)) for x in random_parents([expression])}
    return substituted([expression], points)[0]


def describe(prior: Tensor) -> str:
    """A PyMC distribution as text."""
    compat.pymc()
    from pymc.printing import str_for_dist

    # PyMC's own text hides an argument that it has converted, such as a gamma's rate.
    if (entry := distributions.describe(prior)) and "of" not in entry:
        arguments = ", ".join(f"{name}={x:.3g}" for name, x in entry["arguments"].items())
        return f"{entry['distribution']}({arguments})"
    return str(str_for_dist(prior)).rpartition(" ~ ")[2]


def typical_value(prior: Tensor) -> float:
    """A point inside the range of `prior`, and off its ends, at which it has positive density."""
    point, ends = float(link([], [_typical(prior)])()[0]), edges(prior)
    if not np.isclose(point, ends, rtol=1e-12, atol=0).any():
        return point
    return float(_from_coordinates(prior, [0.0])[0])


def _from_coordinates(prior: Tensor, coordinates: list[float]) -> Array:
    transform, inputs = laws.default_transform(prior), prior.owner.inputs
    values = [transform.backward(pt.constant(x, dtype="float64"), *inputs) for x in coordinates]
    return np.array(link([], [_typical(x) for x in values])(), float)


def edges(prior: Tensor) -> Array:
    """The finite ends of the range of `prior`."""
    if laws.default_transform(prior) is None:
        return np.empty(0)
    ends = _from_coordinates(prior, [-np.inf, np.inf])
    return ends[np.isfinite(ends)]


def _tabulated(prior: Tensor) -> Derivatives:
    """`pm.Interpolated`, with a smooth curve through its points in place of straight lines."""
    grid, heights, _ = link([], prior.owner.op.dist_params(prior.owner))()
    curve = scipy.interpolate.CubicSpline(grid[heights > 0], np.log(heights[heights > 0]))

    def derivatives(x: Array) -> Any:
        inside = np.interp(x, grid, heights, left=0.0, right=0.0) > 0
        return curve(x) if inside else -np.inf, curve(x, 1), curve(x, 2)

    return derivatives


def log_density(prior: Tensor) -> Derivatives:
    """The log-density of a `prior` with fixed arguments, and its first two derivatives."""
    if getattr(prior.owner.op, "name", None) == "interpolated":
        return _tabulated(prior)
    x = pt.scalar(dtype=prior.dtype)
    outputs = [laws.log_density(prior, x)]
    try:
        for _ in range(2):
            outputs.append(pytensor.grad(outputs[-1], x, disconnected_inputs="ignore"))
    except (NotImplementedError, TypeError):
        raise OptionError(
            f"PyMC cannot differentiate the prior {describe(prior)} twice, as finding a mode "
            "needs. Use another distribution."
        ) from None
    return link([x], stabilised(outputs))


def corners(prior: Tensor, density: Derivatives) -> tuple[Array, Array]:
    """Where the slope of the log-density drops at once, as a Laplace prior's does, and by what."""
    x = pt.scalar(dtype=prior.dtype)
    logp = compat.pymc().logp(prior, x, warn_rvs=False)
    gaps = [
        node.inputs[0] - sum(node.inputs[1:])
        for node in toposort([logp])
        if isinstance(getattr(node.op, "scalar_op", None), (*_BRANCHING, ps.Sign))
        and not node.outputs[0].ndim
    ]
    at = link([x], [gap.astype("float64") for gap in gaps])
    with np.errstate(all="ignore"):  # the root of each gap, if that is linear in x
        start, end = np.array(at(np.asarray(0.0))), np.array(at(np.asarray(1.0)))
        places = start / (start - end)
        places = np.unique(places[np.isfinite(places)].round(12))
        steps = _BESIDE * np.maximum(np.abs(places), 1.0)
        left, right = (
            np.array([density(np.asarray(y)) for y in places + side * steps], float).reshape(-1, 3)
            for side in (-1, 1)
        )
        drops = left[:, 1] - right[:, 1]
        sharp = np.isfinite(left[:, 0] + right[:, 0]) & (drops > 1e3 * steps * np.abs(left[:, 2]))
    return places[sharp], drops[sharp]


class SmoothedPrior:
    """A prior as Newton's method can use it.

    A logarithmic barrier keeps the method off the ends of its range, and each corner is rounded.
    Both vanish with the `barrier`, whose approach to zero therefore leads to the mode.
    """

    def __init__(self, prior: Tensor, ends: Array | None = None) -> None:
        self.density = log_density(prior)
        self.ends = edges(prior) if ends is None else ends
        self.corners, self.drops = corners(prior, self.density)

    @property
    def rough(self) -> bool:
        """Whether the `barrier` matters."""
        return bool(len(self.ends) or len(self.corners))

    def __call__(self, x: float, barrier: float) -> Array:
        """The log-density and its first two derivatives."""
        with np.errstate(all="ignore"):
            gaps, d, width = x - self.ends, x - self.corners, barrier / self.drops
            walls = np.array([np.log(np.abs(gaps)), 1 / gaps, -1 / gaps**2]).sum(axis=1)
            r = np.hypot(d, width)
            rounding = np.array([np.abs(d) - r, np.sign(d) - d / r, -(width**2) / r**3])
            exact = np.array(self.density(np.asarray(x)), float)
            if (d == 0).any():  # there the slope is taken as the mean of its two sides
                beside = [self.density(np.nextafter(x, y))[1] for y in (-np.inf, np.inf)]
                exact[1] = np.mean(beside)
            return exact + barrier * walls + rounding @ self.drops / 2

    def holds(self, x: float, sd: float, barrier: float) -> bool:
        """Whether an end or a corner holds a mode at `x`, whose curvature gives it this `sd`."""
        at_end = barrier * sd**2 > 0.5 * (x - self.ends) ** 2
        at_corner = np.abs(x - self.corners) * self.drops < np.sqrt(barrier)
        return bool(at_end.any() or at_corner.any())
