"""Solving the estimating equations, and the covariances of the solution."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.linalg import inverse_root, solve_positive
from bayeslong.engine.newton import Evaluation, Optimum
from bayeslong.engine.smoothing import Penalty, Smoothed, smooth_fit
from bayeslong.errors import EstimationError
from bayeslong.inference.sandwich import Sandwich
from bayeslong.models.marginal.correlation import Blocks
from bayeslong.models.marginal.equations import Equations

_ITERATIONS = 300
#: Steps on which a correlation that is not positive definite is shrunk, in case it recovers.
_PATIENCE = 8
#: The squared length, in standard errors, of a step that is too short to take.
_TOLERANCE = 1e-16
#: The most numbers held at once in a stack of the subjects' leverage matrices.
_BATCH_CELLS = 2_000_000
_ADVICE = "try a simpler working correlation, or the family's default link"


@dataclass(frozen=True)
class State:
    """The equations at `point`. `scores` and `information` are divided by the `scale`."""

    equations: Equations
    point: Array
    alpha: Array
    inverse: Blocks
    scale: float
    slopes: Array
    residuals: Array
    scores: Array

    @classmethod
    def at(
        cls, equations: Equations, point: Array, alpha: Array, rows: Sequence[Array] = ()
    ) -> "State":
        """`rows` are those of `equations` at `point`, if they are at hand."""
        slopes, residuals = rows or equations.rows(point)
        scale = float(residuals @ residuals) / len(residuals)
        inverse = equations.structure.inverse(alpha)
        scores = equations.scores(point, inverse) / scale
        return cls(equations, point, alpha, inverse, scale, slopes, residuals, scores)

    @cached_property
    def information(self) -> Array:
        return self.equations.information(self.slopes, self.inverse) / self.scale

    def quadratic(self, point: Array) -> Evaluation:
        """The quadratic whose maximum is one scoring step away."""
        move, total = point - self.point, self.scores.sum(axis=0)
        pull = self.information @ move
        return Evaluation(float(move @ (total - pull / 2)), total - pull, lambda: self.information)

    def sandwich(self, penalty: Array | None = None) -> Sandwich:
        """The covariances of the solution. `penalty` is the diagonal of the splines' penalty."""
        root = inverse_root(self.information + (0.0 if penalty is None else np.diag(penalty)))
        root = np.full_like(self.information, np.nan) if root is None else root
        return Sandwich(root, self.scores, penalty)

    def _leverages(self, root: Array) -> Iterator[tuple[Indices, Array]]:
        """Batches of subjects, with their terms of the information in the coordinates of `root`."""
        scaled = (self.equations.matrix @ root) * (self.slopes / np.sqrt(self.scale))[:, None]
        solved, count = self.inverse(scaled), max(_BATCH_CELLS // max(root.size, 1), 1)
        for subjects, rows in self.equations.panel.batches():
            for first in range(0, len(subjects), count):
                batch = rows[first : first + count]
                leverage = scaled[batch].transpose(0, 2, 1) @ solved[batch]
                yield subjects[first : first + count], leverage

    def dfbeta(self, penalty: Array | None = None) -> Array:
        """About how far leaving out each subject moves the estimate: see `Sandwich.dfbeta`."""
        sandwich = self.sandwich(penalty)
        return sandwich.dfbeta(self._leverages(sandwich.model_root))

    def bias_corrected_root(self, penalty: Array) -> Array:
        """A root of the covariance of Mancl and DeRouen (2001)."""
        dfbeta = self.dfbeta(penalty)
        if (alone := np.isnan(dfbeta).any(axis=1)).any():
            panel = self.equations.panel
            subject = panel.subject_of(panel.starts[alone.argmax()])
            raise EstimationError(
                f"There is no bias-corrected covariance: {subject} "
                "alone determines a coefficient, so its residuals say nothing of that one's "
                "variance. Remove the term that only this subject informs, or pool its level."
            )
        return self.sandwich(penalty).bias_corrected_root(dfbeta)


def _moved(state: State, step: Array) -> tuple[Array, Sequence[Array]] | None:
    """The point and rows after `step`, halved until the means are valid and have not blown up."""
    for _ in range(40):
        slopes, residuals = rows = state.equations.rows(state.point + step)
        with np.errstate(all="ignore"):
            if np.isfinite(slopes.sum()) and np.mean(residuals**2) < 100 * state.scale:
                return state.point + step, rows
        step = step / 2
    return None


def solve(
    equations: Equations, start: Array, penalties: Sequence[Penalty] = ()
) -> tuple[State, Smoothed]:
    """Fisher scoring from `start`, with the correlation estimated anew at each step.

    The smoothness of any splines is chosen on the quadratic of each step, until steps are short.
    """
    structure, point = equations.structure, start
    rows: Sequence[Array] = equations.rows(point)
    weights, diagonal = np.zeros(len(penalties)), np.zeros(len(start))
    last, length, decrement, shrunk = np.zeros(len(start)), 1.0, np.inf, 0
    converged, reason = False, f"it was stopped after {_ITERATIONS} iterations; {_ADVICE}"
    for iteration in range(_ITERATIONS + 1):
        raw = structure.estimate(rows[1])
        alpha, usable = np.nan_to_num(raw), structure.is_positive(raw)
        while not (usable or structure.is_positive(alpha)):
            alpha = 0.8 * alpha
        state = State.at(equations, point, alpha, rows)
        shrunk += not usable
        if shrunk > _PATIENCE:
            raise EstimationError(structure.complaint(raw))
        if penalties and iteration < 30 and (decrement > 1e-6 or iteration < 2):
            chosen = smooth_fit(state.quadratic, point, penalties)
            weights, diagonal = chosen.weights, chosen.diagonal
        if decrement > 1e-2 or penalties:  # after a short step the last information will serve
            curvature = state.information + np.diag(diagonal)
        gradient = state.scores.sum(axis=0) - diagonal * point
        step = solve_positive(curvature, gradient)
        if step is None:
            reason = f"the information matrix became singular; {_ADVICE}"
            break
        before, decrement = decrement, float(gradient @ step)
        # Rounding sets a floor under the steps, which shows as their no longer shrinking.
        if decrement < _TOLERANCE or before <= decrement < 1e-10:
            if not usable:
                raise EstimationError(structure.complaint(raw))
            converged, reason = True, "the estimating equations were solved"
            break
        if last.any():  # scoring can overshoot; the secant of two steps shows by how much
            rate = float((gradient @ last) / (last @ curvature @ last))
            length = float(np.clip(length / (1 - min(rate, 0.5)), 0.05, 1.0))
        if (moved := _moved(state, length * step)) is None:
            reason = "the means reached the edge of their range; use the family's default link"
            break
        (point, rows), last = moved, step
    curvature = state.information + np.diag(diagonal)
    optimum = Optimum(state.point, np.nan, gradient, curvature, converged, iteration, reason)
    return state, Smoothed(optimum, weights, diagonal)
