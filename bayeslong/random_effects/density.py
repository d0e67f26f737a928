"""Each row's log-density, as a function of the predictors that have random effects.

Those K predictors are laid end to end in one vector, the mean's first, and so are the scores. The
second derivatives are a K by K block for each row, shaped (K, K, rows). With effects in the mean
alone, that is a plain vector.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.pointwise import Derivative
from bayeslong.families.likelihood import Likelihood


def as_blocks(second_derivative: Array) -> Array:
    """A view that is shaped (K, K, rows), even if K is one."""
    return second_derivative if second_derivative.ndim == 3 else second_derivative[None, None]


def block_product(second_derivative: Array, values: Array) -> Array:
    """Each row's second derivatives times its share of a vector laid out like the predictors."""
    if second_derivative.ndim == 1:
        return second_derivative * values
    by_predictor = values.reshape(second_derivative.shape[1:])
    return np.einsum("kli,li->ki", second_derivative, by_predictor).ravel()


def made_concave(second_derivative: Array) -> Array:
    """Blocks that are negative semi-definite: minus the size of each diagonal entry."""
    size = np.abs(second_derivative)
    return -size if size.ndim == 1 else size * -np.eye(len(size))[:, :, None]


def end_to_end(pieces: Sequence[Array]) -> Array:
    """One array for each predictor, joined. A single one is not copied."""
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


class RowDensity:
    """The weighted log-density of each row, in which only the `moving` predictors change.

    Calling it gives the log-density, the score and the second derivatives.

    Parameters
    ----------
    fixed
        The other arguments of the likelihood's density.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        moving: Sequence[str],
        fixed: Mapping[str, Any],
        weights: Array | None,
    ) -> None:
        self.likelihood, self.moving = likelihood, tuple(moving)
        self.fixed, self.weights = fixed, weights
        self._pairs = tuple(combinations_with_replacement(moving, 2))
        self._bound: dict[tuple[Derivative, ...], Callable[..., list[Array]]] = {}

    def derivatives(self, eta: Array, wanted: Iterable[Derivative]) -> dict[Derivative, Array]:
        """The `wanted` derivatives, which may be by any of the likelihood's predictors."""
        if (wanted := tuple(wanted)) not in self._bound:
            self._bound[wanted] = self.likelihood.density.bind(wanted, self.moving, self.fixed)
        values = self._bound[wanted](*eta.reshape(len(self.moving), -1))
        if self.weights is not None:
            values = [x * self.weights for x in values]
        return dict(zip(wanted, values, strict=True))

    def logp(self, eta: Array) -> Sequence[Array]:
        """The log-density alone, as quadrature takes it."""
        return [*self.derivatives(eta, [()]).values()]

    def __call__(self, eta: Array) -> Sequence[Array]:
        moving = self.moving
        values = self.derivatives(eta, [(), *((name,) for name in moving), *self._pairs])
        if len(moving) == 1:
            return [*values.values()]
        values |= {(b, a): values[a, b] for a, b in self._pairs}
        score = np.concatenate([values[name,] for name in moving])
        return values[()], score, np.array([[values[a, b] for b in moving] for a in moving])

    def third_order(self, names: Iterable[str]) -> list[Derivative]:
        """The derivatives of the second derivatives by each of `names`."""
        return [(name, *pair) for name in names for pair in self._pairs]

    def half_trace(self, values: Mapping[Derivative, Array], name: str, covariance: Array) -> Array:
        """For each row, half the trace of `covariance` times that `third_order` block in `values`.

        If `covariance` is that of the moving predictors given the responses, this is the
        derivative of -log|H| / 2 by the predictor `name`.
        """
        blocks, place = as_blocks(covariance), self.moving.index
        first, *rest = (
            (0.5 if a == b else 1.0) * blocks[place(a), place(b)] * values[name, a, b]
            for a, b in self._pairs
        )
        return sum(rest, first)
