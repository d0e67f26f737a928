"""Penalised fits, with the smoothness chosen by Laplace marginal likelihood (Wood 2011)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.linalg import inverse_root, made_positive
from bayeslong.engine.newton import Evaluation, Objective, Optimum, maximize, ridge

# Log-weights keep within this distance of the log information, far past any visible change.
_RANGE = 18.0
#: The search starts with weights this far below the information, on the log scale.
_START_BELOW = 4.0
#: A second maximum is sought this far below it, if the criterion seems higher there by this much.
_PROBES_BELOW, _CLEAR_GAIN = np.array([7.0, 10.0, 13.0, 16.0]), 1.0
#: Gains in the criterion at which the rough first stage ends, and at which the search has settled.
_ROUGH_GAIN, _SETTLED_GAIN = 1e-3, 1e-6
#: Far away the approximate criterion may have a maximum that the true one lacks. So each of these
#: ridges in turn keeps a proposal nearer, until one leads to a gain.
_DAMPINGS = (0.0, 0.1, 1.0, 10.0)


@dataclass(frozen=True)
class Penalty:
    """A ridge ``weight * |point[columns]|^2 / 2``; a weight of None is estimated."""

    columns: Indices
    weight: float | None


@dataclass(frozen=True)
class Smoothed:
    """A penalised optimum, with the weight of each penalty and of each coordinate."""

    optimum: Optimum
    weights: Array
    diagonal: Array


def _ridge_diagonal(penalties: Sequence[Penalty], weights: Array, size: int) -> Array:
    diagonal = np.zeros(size)
    for penalty, weight in zip(penalties, weights, strict=True):
        diagonal[penalty.columns] = weight
    return diagonal


def _log_determinant(matrix: Array) -> float:
    root = inverse_root(matrix)
    return np.inf if root is None else -2.0 * float(np.log(np.diag(root)).sum())


class _SmoothingCriterion:
    """The marginal likelihood as a function of the logs of the weights that are not fixed."""

    def __init__(
        self,
        objective: Objective,
        penalties: Sequence[Penalty],
        solve: Callable[[Objective, Array], Optimum],
        start: Array,
    ) -> None:
        self.objective, self.penalties, self.solve = objective, penalties, solve
        self.free = [k for k, penalty in enumerate(penalties) if penalty.weight is None]
        self.blocks = [penalties[k].columns for k in self.free]
        self.sizes = np.array([len(block) for block in self.blocks])
        self.size = len(start)
        information = np.abs(np.diag(objective(start).curvature())) if self.free else start
        self.centre = np.log([information[block].mean() + 1e-300 for block in self.blocks])

    def weights(self, logs: Array) -> Array:
        weights = np.array([penalty.weight or 0.0 for penalty in self.penalties])
        weights[self.free] = np.exp(logs)
        return weights

    def fit(self, logs: Array, start: Array) -> Smoothed:
        weights = self.weights(logs)
        diagonal = _ridge_diagonal(self.penalties, weights, self.size)
        optimum = self.solve(lambda x: self.objective(x) + ridge(x, diagonal), start)
        return Smoothed(optimum, weights, diagonal)

    def value(self, logs: Array, fit: Smoothed) -> float:
        volume = self.sizes @ logs - _log_determinant(fit.optimum.curvature)
        return fit.optimum.value + 0.5 * float(volume)

    def approximation(self, fit: Smoothed, correction: Array, anchor: Array) -> Objective:
        """The criterion, were the log-likelihood the quadratic that it is near `fit`.

        `correction` is what that leaves out of the slope at `anchor`. It enters through a bounded
        function, so that it cannot carry a weight away where the criterion is flat.
        """
        information = fit.optimum.curvature - np.diag(fit.diagonal)
        if inverse_root(information + np.diag(1e-6 * fit.diagonal)) is None:
            information = made_positive(information, 1e-13)
        target = (information + np.diag(fit.diagonal)) @ fit.optimum.point
        member = np.array([np.isin(np.arange(self.size), block) for block in self.blocks], float)

        def evaluate(logs: Array) -> Evaluation:
            diagonal = _ridge_diagonal(self.penalties, self.weights(logs), self.size)
            root = inverse_root(information + np.diag(diagonal))
            if root is None:
                return Evaluation(-np.inf, logs, lambda: np.eye(len(logs)))
            covariance, ridges = root @ root.T, member * diagonal
            point = covariance @ target
            move = point - fit.optimum.point
            expected_penalty = ridges @ (point**2 + np.diag(covariance))
            penalty_scores = ridges * point
            hessian = (
                penalty_scores @ covariance @ penalty_scores.T
                + 0.5 * ridges @ covariance**2 @ ridges.T
                - 0.5 * np.diag(expected_penalty)
            )
            value = (
                (fit.diagonal * fit.optimum.point) @ move
                - 0.5 * (move @ information @ move + diagonal @ point**2 - self.sizes @ logs)
                + np.log(np.diag(root)).sum()
                + correction @ np.tanh(logs - anchor)
            )
            gradient = 0.5 * (self.sizes - expected_penalty) + correction * (
                1 - np.tanh(logs - anchor) ** 2
            )
            excess = np.maximum(np.abs(logs - self.centre) - _RANGE, 0.0)
            value -= 0.5 * excess @ excess
            gradient -= excess * np.sign(logs - self.centre)
            return Evaluation(float(value), gradient, lambda: np.diag(excess > 0) - hessian)

        return evaluate

    def gradient(self, logs: Array, fit: Smoothed, step: float = 0.02) -> Array:
        """The criterion's gradient, allowing for the way the information moves with the fit."""

        def at(shifted: Array) -> float:
            return self.value(shifted, self.fit(shifted, fit.optimum.point))

        shifts = step * np.eye(len(logs))
        return np.array([(at(logs + shift) - at(logs - shift)) / (2 * step) for shift in shifts])


def _proposal(objective: Objective, logs: Array, damping: float = 0.0) -> tuple[Array, float]:
    """The log-weights that maximise an approximate criterion, and the gain that it predicts."""
    optimum = maximize(
        lambda x: objective(x) + ridge(x - logs, np.full(len(logs), damping)),
        logs,
        tolerance=1e-9,
        step_size=lambda step: np.abs(step).max() / 2,
    )
    return optimum.point, optimum.value - objective(logs).value


def _improved(
    criterion: _SmoothingCriterion, logs: Array, fit: Smoothed, proposal: Array
) -> tuple[Array, Smoothed] | None:
    """The first better log-weights, with their fit, as the step to `proposal` is halved."""
    for _ in range(6):
        trial = criterion.fit(proposal, fit.optimum.point)
        if criterion.value(proposal, trial) > criterion.value(logs, fit):
            return proposal, trial
        proposal = (proposal + logs) / 2
    return None


def _first_stage(
    criterion: _SmoothingCriterion, logs: Array, fit: Smoothed
) -> tuple[Array, Smoothed]:
    """Log-weights near a maximum, and their fit, by the approximate criterion alone."""
    for _ in range(25):
        if not fit.optimum.converged:
            break
        proposal, gain = _proposal(criterion.approximation(fit, np.zeros(len(logs)), logs), logs)
        before = criterion.value(logs, fit)
        logs, fit = proposal, criterion.fit(proposal, fit.optimum.point)
        if gain < _ROUGH_GAIN or criterion.value(logs, fit) < before:
            break
    return logs, fit


def _rougher(criterion: _SmoothingCriterion, logs: Array, fit: Smoothed) -> tuple[Array, Smoothed]:
    """These log-weights, or those of a clearly higher maximum at which a curve is far rougher.

    A curve of many waves has one maximum at which it follows them, and one at which it is flat.
    """
    for k in range(len(logs) if fit.optimum.converged else 0):
        approximation = criterion.approximation(fit, np.zeros(len(logs)), logs)
        levels = [x for x in criterion.centre[k] - _PROBES_BELOW if x < logs[k] - 1]
        probes = [np.where(np.arange(len(logs)) == k, level, logs) for level in levels]
        probe = max([logs, *probes], key=lambda x: approximation(x).value)
        if approximation(probe).value < approximation(logs).value + _CLEAR_GAIN:
            continue
        rival = _first_stage(criterion, probe, criterion.fit(probe, fit.optimum.point))
        if rival[1].optimum.converged and criterion.value(*rival) > criterion.value(logs, fit):
            logs, fit = rival
    return logs, fit


def smooth_fit(
    objective: Objective,
    start: Array,
    penalties: Sequence[Penalty],
    solve: Callable[[Objective, Array], Optimum] = maximize,
) -> Smoothed:
    """Maximise `objective` less its `penalties`, estimating the weights that are not given."""
    criterion = _SmoothingCriterion(objective, penalties, solve, start)
    logs = criterion.centre - _START_BELOW
    fit = criterion.fit(logs, start)
    if not criterion.free:
        return fit
    logs, fit = _rougher(criterion, *_first_stage(criterion, logs, fit))
    for _ in range(30):
        if not fit.optimum.converged:
            return fit
        plain = criterion.approximation(fit, np.zeros(len(logs)), logs)(logs).gradient
        correction = np.nan_to_num(criterion.gradient(logs, fit) - plain, posinf=0.0, neginf=0.0)
        approximation = criterion.approximation(fit, correction, logs)
        for damping in _DAMPINGS:
            proposal, gain = _proposal(approximation, logs, damping)
            if gain < _SETTLED_GAIN:
                return fit
            if better := _improved(criterion, logs, fit, proposal):
                break
            if gain < _ROUGH_GAIN:
                return fit
        if better is None:
            break
        logs, fit = better
    if gain < _ROUGH_GAIN:  # it was creeping along a direction in which the fit hardly changes
        return fit
    reason = "the smoothness of a spline did not settle; fix it with s(x, penalty=...)"
    return replace(fit, optimum=replace(fit.optimum, converged=False, reason=reason))
