"""Solving the estimating equations by Fisher scoring."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.linalg import inverse_root_or_nan, solve_positive
from bayeslong.engine.newton import Evaluation, Optimum
from bayeslong.engine.smoothing import Penalty, Smoothed, smooth_fit
from bayeslong.errors import EstimationError
from bayeslong.inference.cluster_blocks import ClusterBlocks, SharedEffects, blocks_of, require_room
from bayeslong.inference.sandwich import Sandwich
from bayeslong.models.marginal.blocks import BlockDiagonal
from bayeslong.models.marginal.equations import EstimatingEquations

_MAX_ITERATIONS = 300
#: An early correlation that is not positive definite may recover. So on up to this many
#: iterations it is shrunk, by this factor at a time, before it is an error.
_MAX_SHRUNK_ITERATIONS, _SHRINKAGE = 8, 0.8
# The Newton decrement is the squared length of a step, in standard errors.
#: Under this decrement the equations are solved.
_SOLVED = 1e-16
#: Under this decrement, a step that is no shorter than the last one is rounding error.
_ROUNDING = 1e-10
#: Under this decrement the information has hardly changed, and is not computed again.
_REUSE_INFORMATION = 1e-2
#: Smoothness is chosen anew until the decrement is under this, or for this many iterations.
_SMOOTHNESS_SETTLED, _MAX_SMOOTHING_ITERATIONS = 1e-6, 30
#: A step is halved, up to this many times, if it multiplies the scale by more than this.
_MAX_HALVINGS, _MAX_SCALE_GROWTH = 40, 100.0
#: Damping never shortens a step below this fraction, and lengthens it at most by this factor.
_MIN_STEP_LENGTH, _MAX_STEP_GROWTH = 0.05, 2.0
#: The most numbers held at once in a stack of the subjects' leverage matrices.
_BATCH_CELLS = 2_000_000
_ADVICE = "try a simpler working correlation, or the family's default link"


@dataclass(frozen=True)
class EvaluatedEquations:
    """The estimating equations at one `point` and one correlation parameter `alpha`.

    Attributes
    ----------
    inverse
        The inverse of each subject's working correlation.
    scale
        The mean squared Pearson residual. `scores` and `information` are divided by it.
    root_weights, residuals
        The s and r of each row, as `equations` defines them.
    pearson
        The Pearson residuals, with no weights.
    scores
        The estimating functions g_i, one row for each subject.
    """

    equations: EstimatingEquations
    point: Array
    alpha: Array
    inverse: BlockDiagonal
    scale: float
    root_weights: Array
    residuals: Array
    pearson: Array
    scores: Array

    @classmethod
    def at(
        cls,
        equations: EstimatingEquations,
        point: Array,
        alpha: Array,
        pearson_terms: Sequence[Array] = (),
    ) -> "EvaluatedEquations":
        """`pearson_terms` are those of `equations` at `point`, if they are at hand."""
        terms = pearson_terms or equations.pearson_terms(point)
        (root_weights, residuals), scale = equations.weighted(terms), equations.scale(terms[1])
        inverse = equations.correlation.inverse(alpha)
        scores = equations.scores((root_weights, residuals), inverse) / scale
        return cls(
            equations, point, alpha, inverse, scale, root_weights, residuals, terms[1], scores
        )

    def allowing_for_dropout(self) -> "EvaluatedEquations":
        """At a solution: with what the model of dropout explains taken off each g_i."""
        if self.equations.dropout_scores is None:
            return self
        explained = self.equations.explained_by_dropout(self.scores)
        equations = replace(self.equations, explained=explained * self.scale)
        return replace(self, equations=equations, scores=self.scores - explained)

    @property
    def standardised(self) -> Array:
        """The Pearson residuals, over the root of their scale."""
        return self.equations.standardised(self.pearson) / np.sqrt(self.scale)

    def sensitivity(self, columns: Array) -> Array:
        """How fast the equations of these model `columns` fall as each coefficient rises."""
        equations, seen = self.equations, self.equations.dropout_weights
        solved = self.inverse(columns * self.root_weights[:, None])
        weights = self.root_weights if seen is None else self.root_weights * seen
        return (solved.T * weights) @ equations.matrix / self.scale

    @cached_property
    def information(self) -> Array:
        return self.equations.information(self.root_weights, self.inverse) / self.scale

    def quadratic(self, point: Array) -> Evaluation:
        """The quadratic whose maximum is one scoring step away."""
        step, score = point - self.point, self.scores.sum(axis=0)
        decline = self.information @ step
        value = float(step @ (score - decline / 2))
        return Evaluation(value, score - decline, lambda: self.information)

    def sandwich(self, penalty: Array | None = None) -> Sandwich:
        """The covariances of the solution. `penalty` is the diagonal of the splines' penalty."""
        ridge = 0.0 if penalty is None else np.diag(penalty)
        root = inverse_root_or_nan(self.information + ridge)
        if self.equations.dropout_weights is None or not np.isfinite(root).all():
            return Sandwich(root, self.scores, penalty)
        # The bread is not symmetric, and `information` is only its expectation. These scores give
        # each subject its true influence.
        bread = self.sensitivity(self.equations.matrix) + ridge
        scores = np.linalg.solve(bread, self.scores.T).T @ (self.information + ridge)
        return Sandwich(root, scores, penalty)

    def cluster_blocks(self) -> Iterator[ClusterBlocks]:
        """The subjects' derivatives, residuals and working covariances, for CR2."""
        equations, correlation = self.equations, self.equations.correlation
        panel, sd = equations.panel, equations.row_sd(self.point)
        derivatives = equations.matrix * (self.root_weights * sd)[:, None]
        residuals, sd = self.residuals * sd, sd * np.sqrt(self.scale)
        if correlation.name in ("independence", "exchangeable") and correlation.stationary:
            rho = float(self.alpha.sum())
            shared = [SharedEffects(panel.codes, sd[:, None], rho)] * (rho != 0)
            yield from blocks_of(panel.codes, derivatives, residuals, (1 - rho) * sd**2, shared)
            return
        require_room(correlation.max_visits, correlation.max_visits)
        for _, rows in panel.batches():
            working = correlation.matrices(self.alpha, rows)
            covariance = sd[rows][:, :, None] * working * sd[rows][:, None, :]
            yield ClusterBlocks(derivatives[rows], residuals[rows], covariance)

    def _leverages(self, root: Array) -> Iterator[tuple[Indices, Array]]:
        """Batches of subjects, with their terms of the information in the coordinates of `root`."""
        scaled = (self.equations.matrix @ root) * (self.root_weights / np.sqrt(self.scale))[:, None]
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


def _take_step(current: EvaluatedEquations, step: Array) -> tuple[Array, Sequence[Array]] | None:
    """The point and Pearson terms after `step`, halved until the means are valid and reasonable."""
    equations, mean_square = current.equations, current.equations.correlation.mean_square
    largest_scale = _MAX_SCALE_GROWTH * mean_square(current.pearson)
    for _ in range(_MAX_HALVINGS):
        root_weights, pearson = terms = equations.pearson_terms(current.point + step)
        with np.errstate(all="ignore"):
            if np.isfinite(root_weights.sum()) and mean_square(pearson) < largest_scale:
                return current.point + step, terms
        step = step / 2
    return None


def _step_length(length: float, last_step: Array, gradient: Array, curvature: Array) -> float:
    """The fraction of a scoring step to take, after taking `length` of `last_step`.

    Scoring can overshoot. The share of the last step that still remains, which is negative if it
    did, gives the right length by the secant method.
    """
    remaining = float((gradient @ last_step) / (last_step @ curvature @ last_step))
    return float(np.clip(length / max(1 - remaining, 1 / _MAX_STEP_GROWTH), _MIN_STEP_LENGTH, 1.0))


def solve(
    equations: EstimatingEquations, start: Array, penalties: Sequence[Penalty] = ()
) -> tuple[EvaluatedEquations, Smoothed]:
    """Fisher scoring from `start`, with the scale and the correlation estimated anew at each step.

    The smoothness of any splines is chosen on the quadratic of each step, until steps are short.
    """
    point = start
    terms: Sequence[Array] = equations.pearson_terms(point)
    weights, diagonal = np.zeros(len(penalties)), np.zeros(len(start))
    last_step, length, decrement, times_shrunk = np.zeros(len(start)), 1.0, np.inf, 0
    converged, reason = False, f"it was stopped after {_MAX_ITERATIONS} iterations; {_ADVICE}"
    for iteration in range(_MAX_ITERATIONS + 1):
        equations = equations.adapted(point, terms[1])
        correlation, moment_estimate = (
            equations.correlation,
            equations.estimate_correlation(terms[1]),
        )
        alpha = np.nan_to_num(moment_estimate)
        definite = correlation.is_positive_definite(moment_estimate)
        while not (definite or correlation.is_positive_definite(alpha)):
            alpha = _SHRINKAGE * alpha
        current = EvaluatedEquations.at(equations, point, alpha, terms)
        times_shrunk += not definite
        if times_shrunk > _MAX_SHRUNK_ITERATIONS:
            raise EstimationError(correlation.why_not_definite(moment_estimate))
        unsettled = decrement > _SMOOTHNESS_SETTLED or iteration < 2
        if penalties and unsettled and iteration < _MAX_SMOOTHING_ITERATIONS:
            smoothed = smooth_fit(current.quadratic, point, penalties)
            weights, diagonal = smoothed.weights, smoothed.diagonal
        if decrement > _REUSE_INFORMATION or penalties:
            curvature = current.information + np.diag(diagonal)
        gradient = current.scores.sum(axis=0) - diagonal * point
        step = solve_positive(curvature, gradient)
        if step is None:
            reason = f"the information matrix became singular; {_ADVICE}"
            break
        last_decrement, decrement = decrement, float(gradient @ step)
        if decrement < _SOLVED or last_decrement <= decrement < _ROUNDING:
            if not definite:
                raise EstimationError(correlation.why_not_definite(moment_estimate))
            converged, reason = True, "the estimating equations were solved"
            break
        if last_step.any():
            length = _step_length(length, last_step, gradient, curvature)
        if (stepped := _take_step(current, length * step)) is None:
            reason = "the means reached the edge of their range; use the family's default link"
            break
        (point, terms), last_step = stepped, step
    curvature = current.information + np.diag(diagonal)
    optimum = Optimum(current.point, np.nan, gradient, curvature, converged, iteration, reason)
    return current.allowing_for_dropout(), Smoothed(optimum, weights, diagonal)
