"""From an MMRM's likelihood to its maximum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayeslong._messages import listing
from bayeslong._typing import Array, Mask
from bayeslong.core import estimation
from bayeslong.core.priors import Priors
from bayeslong.engine.linalg import block_diagonal, inverse_root, inverse_root_or_nan
from bayeslong.engine.newton import Evaluation, Objective, Optimum, maximize, restricted, ridge
from bayeslong.engine.smoothing import Smoothed, smooth_fit
from bayeslong.models.mmrm.likelihood import MMRMLikelihood
from bayeslong.models.mmrm.starts import starts

if TYPE_CHECKING:
    from bayeslong.models.mmrm.model import MMRM

#: The longest step in any coordinate of the covariance.
_MAX_STEP = 1.5
#: A correlation's coordinate is mirrored if it is above the first of these, and if that lowers the
#: log-likelihood by less than the second for each subject.
_STRONG, _NEARLY = 0.6, 0.5
#: Of two searches whose log-likelihoods differ by less than this, one that converged is better.
_SAME_HEIGHT = 1e-3
#: A coordinate with less information than this is flat. It is on its boundary if it has also moved
#: this far from its start.
_FLAT, _FAR = 1e-6, 2.0
#: An entry of the effects' Cholesky factor is zero if it is within this many standard errors of it.
_ZERO = 1e-3
#: A standard deviation under this share of the size of the responses is rounding error.
_EXACT_FIT = 1e-11
#: One under this share of the residuals' explains why a search failed.
_COLLAPSED = 1e-4
#: An eigenvalue of the standardised information under the first of these is a flat direction. A
#: parameter moves along it if its share is above the second.
_CONFOUNDED, _MOVING = 1e-8, 0.05


@dataclass(frozen=True)
class Maximum:
    """Where the search ended. The coordinates that are `held` lie on their boundary."""

    smoothed: Smoothed
    held: Mask
    size: int

    @property
    def optimum(self) -> Optimum:
        return self.smoothed.optimum

    @property
    def coordinates(self) -> Array:
        """Those of the covariance."""
        return self.optimum.point[self.size :]

    @cached_property
    def mean_root(self) -> Array:
        """A root of Phi, the covariance of the working coefficients given the other parameters."""
        return inverse_root_or_nan(self.optimum.curvature[: self.size, : self.size])

    @cached_property
    def information(self) -> Array:
        """That of the coordinates which are not held, with the coefficients profiled out."""
        free, curvature = self.size + np.flatnonzero(~self.held), self.optimum.curvature
        cross = curvature[free, : self.size] @ self.mean_root
        return curvature[np.ix_(free, free)] - cross @ cross.T

    @cached_property
    def theta_root(self) -> Array:
        """A root of W, the covariance of the coordinates. It is NaN unless this is a maximum."""
        root = np.zeros((len(self.held), len(self.information)))
        inner = inverse_root(self.information)
        root[~self.held] = inner if inner is not None and self.optimum.converged else np.nan
        return root


class MMRMFitter:
    """One fit, by REML or else by maximum likelihood, which `priors` make a posterior mode."""

    def __init__(self, model: "MMRM", reml: bool, priors: Priors | None) -> None:
        self.model, self.reml, self.priors = model, reml, priors
        self.parameters, self.size = model.parameters, len(model.layout.names)
        self.likelihood = MMRMLikelihood(model.rows, model.y)
        self.covariance_priors = None if priors is None else model.covariance_priors(priors)

    def log_prior(self, point: Array, barrier: float | None = None) -> Evaluation:
        """The log density of the priors, which is zero if there are none."""
        if self.priors is None or self.covariance_priors is None:
            return ridge(point, np.zeros(len(point)))
        priors = self.priors if barrier is None else self.priors.softened(barrier)
        mean = priors(point[: self.size])
        covariance = self.covariance_priors(point[self.size :], priors.barrier)
        return Evaluation(
            mean.value + covariance.value,
            np.r_[mean.gradient, covariance.gradient],
            lambda: block_diagonal(mean.curvature(), covariance.curvature()),
        )

    def objective(self, diagonal: Array) -> Objective:
        """What is maximised, given the splines' penalty on each element of a point."""
        likelihood = self.likelihood.objective(diagonal[: self.size] if self.reml else None)
        return lambda point: likelihood(point) + ridge(point, diagonal) + self.log_prior(point)

    def solve(self, objective: Objective, start: Array, secant: bool = False) -> Optimum:
        """Newton's method in short steps, or BFGS if the curvature is only rough."""

        def step_size(step: Array) -> float:
            return np.abs(step[self.size :]).max(initial=0.0) / _MAX_STEP

        return maximize(objective, start, step_size=step_size, secant_below=np.inf if secant else 0)

    def _search(self, start: Array) -> Smoothed:
        """The smoothness of splines is chosen on the likelihood, and REML then holds it fixed."""
        priors, others = self.priors, self.covariance_priors
        likelihood = self.likelihood.objective()
        penalties = list(self.model.layout.penalties.values())
        barriers: list[float | None] = [None]
        if priors is not None and others is not None:
            start = np.r_[priors.inside(start[: self.size]), others.inside(start[self.size :])]
            if priors.bounded or others.bounded:
                barriers = [*(x for x in estimation.BARRIERS if x > priors.barrier), None]
        if self.reml and not penalties:
            diagonal = np.zeros(len(start))
            return Smoothed(self.solve(self.objective(diagonal), start), np.zeros(0), diagonal)
        for barrier in barriers:

            def posterior(point: Array, barrier: float | None = barrier) -> Evaluation:
                return likelihood(point) + self.log_prior(point, barrier)

            smoothed = smooth_fit(posterior, start, penalties, self.solve)
            start = smoothed.optimum.point
        if self.reml:
            return replace(smoothed, optimum=self.solve(self.objective(smoothed.diagonal), start))
        return smoothed

    def _on_boundary(self, optimum: Optimum, start: Array) -> Mask:
        """Coordinates that ran to where the likelihood is flat, and zero columns of L."""
        shape, (sds, _, effects) = self.parameters.shape, self.parameters.form.slices
        z, start, score, information = (
            x[self.size :].reshape(shape)
            for x in (optimum.point, start, optimum.gradient, np.abs(optimum.curvature.diagonal()))
        )
        flat = (information < _FLAT) & (np.abs(score) < _FLAT)
        held = flat & (np.abs(z - start) > _FAR)
        held |= flat & held[:, sds].any(axis=1, keepdims=True)  # no variance, so no correlation
        columns = self.parameters.components.positions[1]
        nonzero = np.abs(z[:, effects]) * np.sqrt(np.maximum(information[:, effects], 1)) > _ZERO
        held[:, effects] = ~(nonzero @ (columns[:, None] == columns))
        return held.ravel()

    def _holding(self, smoothed: Smoothed, held: Mask) -> Optimum:
        """The maximum over the coordinates that are not `held`, with those of L exactly zero."""
        point, objective = smoothed.optimum.point.copy(), self.objective(smoothed.diagonal)
        point[self.size :][held & (self.parameters.kinds == "effect")] = 0.0
        directions = np.eye(len(point))[:, np.r_[np.ones(self.size, bool), ~held]]
        rest = self.solve(restricted(objective, point, directions), np.zeros(directions.shape[1]))
        point += directions @ rest.point
        at, iterations = objective(point), smoothed.optimum.iterations + rest.iterations
        return Optimum(
            point, at.value, at.gradient, at.curvature(), rest.converged, iterations, rest.reason
        )

    def _failure(self, maximum: Maximum) -> str:
        """Why `maximum` is no estimate, if it is not."""
        names, optimum = np.array(self.parameters.names), maximum.optimum
        least = _EXACT_FIT * np.sqrt(np.mean(self.model.y**2) * self.model.rows.weights.mean())
        if not optimum.converged:
            least = max(least, _COLLAPSED * self.likelihood.residuals.std())
        free_sds = (self.parameters.kinds == "sd") & ~maximum.held
        if (exact := free_sds & (maximum.coordinates < np.log(least))).any():
            return (
                f"{listing(names[exact])} is heading for zero, as the mean fits those responses "
                "exactly; leave out a visit that is very rare, or at which the response is "
                "constant or is a covariate, such as the baseline"
            )
        information = maximum.information
        if np.isfinite(information).all() and np.abs(optimum.gradient).max() < _ZERO:
            scales = np.sqrt(np.maximum(np.abs(information.diagonal()), _FLAT))
            values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
            flat = np.linalg.norm(vectors[:, np.abs(values) < _CONFOUNDED], axis=1) > _MOVING
            if (flat := flat | (np.abs(information.diagonal()) < _FLAT)).any():
                return (
                    f"the data do not determine {listing(names[~maximum.held][flat], 6)}; use a "
                    "simpler covariance, or fewer terms in the mean"
                )
        if optimum.converged:
            return ""
        return (
            f"{optimum.reason}; the covariance may be heading for a singular matrix, as when it "
            "has too many parameters for the subjects, so use a simpler one"
        )

    def _maximum_from(self, start: Array) -> Maximum:
        smoothed = self._search(start)
        if (held := self._on_boundary(smoothed.optimum, start)).any():
            smoothed = replace(smoothed, optimum=self._holding(smoothed, held))
        if reason := self._failure(Maximum(smoothed, held, self.size)):
            failed = replace(smoothed.optimum, converged=False, reason=reason)
            smoothed = replace(smoothed, optimum=failed)
        return Maximum(smoothed, held, self.size)

    def _mirror_images(self, maximum: Maximum) -> Iterator[Array]:
        """Its point with the sign of one correlation changed, where that fits nearly as well.

        If one variance is imposed on visits that differ, or if adjacent visits are seldom seen
        together, the likelihood can have a maximum at each sign.
        """
        form, point = self.parameters.form, maximum.optimum.point
        if not (form.structure.scheduled and form.structure.ordered and maximum.optimum.converged):
            return
        objective, subjects = self.objective(maximum.smoothed.diagonal), self.model.rows.panel.sizes
        strong = (self.parameters.kinds == "structure") & (np.abs(maximum.coordinates) > _STRONG)
        for k in self.size + np.flatnonzero(strong):
            image = np.where(np.arange(len(point)) == k, -point, point)
            if objective(image).value > maximum.optimum.value - _NEARLY * len(subjects):
                yield image

    def maximum(self) -> Maximum:
        """The highest of the maxima that the `starts` and their mirror images lead to."""

        def height(maximum: Maximum) -> float:
            value = np.nan_to_num(maximum.optimum.value, nan=-np.inf)
            return value + _SAME_HEIGHT * maximum.optimum.converged

        best = max(map(self._maximum_from, starts(self.likelihood)), key=height)
        return max([best, *map(self._maximum_from, self._mirror_images(best))], key=height)
