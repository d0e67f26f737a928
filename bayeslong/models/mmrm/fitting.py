"""From an MMRM's likelihood to its maximum, and from that to an estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from bayeslong._messages import listing
from bayeslong._typing import Array, Mask
from bayeslong.core import estimation
from bayeslong.core.priors import Priors
from bayeslong.covariance.structures import Unstructured
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.newton import Evaluation, Objective, Optimum, maximize, restricted, ridge
from bayeslong.engine.smoothing import Smoothed, smooth_fit
from bayeslong.inference.estimate import Estimate
from bayeslong.models.mmrm.likelihood import MMRMLikelihood

if TYPE_CHECKING:
    from bayeslong.models.mmrm.model import MMRM

#: The longest step in any coordinate of the covariance.
_MAX_STEP = 1.5
#: The shares of the variance that random effects start with. Beside serial correlation the
#: likelihood can have a maximum near each end.
_EFFECT_SHARES = (0.5, 0.05, 0.9)
#: The range of the correlation of adjacent visits at the start, and the least eigenvalue of an
#: unstructured correlation matrix there.
_START_RANGE, _LEAST_EIGENVALUE = (0.1, 0.95), 0.02
#: A coordinate with less information than this is flat. It is on its boundary if it has also moved
#: this far from its start.
_FLAT, _FAR = 1e-6, 2.0
#: An entry of the effects' Cholesky factor is zero if it is within this many standard errors of it.
_ZERO = 1e-3
#: A standard deviation under this share of the size of the responses is rounding error.
_EXACT_FIT = 1e-11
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
        root = inverse_root(self.optimum.curvature[: self.size, : self.size])
        return np.full((self.size, self.size), np.nan) if root is None else root

    @cached_property
    def information(self) -> Array:
        """That of the coordinates which are not held, with the coefficients profiled out."""
        free, curvature = self.size + np.flatnonzero(~self.held), self.optimum.curvature
        cross = curvature[free, : self.size] @ self.mean_root
        return curvature[np.ix_(free, free)] - cross @ cross.T

    @cached_property
    def theta_root(self) -> Array:
        """A root of W, the covariance of the coordinates. It is NaN unless this is a maximum."""
        root, inner = (
            np.zeros((len(self.held), len(self.information))),
            inverse_root(self.information),
        )
        root[~self.held] = inner if inner is not None and self.optimum.converged else np.nan
        return root


class MMRMFitter:
    """One fit, by REML or else by maximum likelihood, which `priors` make a posterior mode."""

    def __init__(self, model: "MMRM", reml: bool, priors: Priors | None) -> None:
        self.model, self.reml, self.priors = model, reml, priors
        self.parameters, self.size = model.parameters, len(model.layout.names)
        self.likelihood = MMRMLikelihood(model.rows, model.y)
        self.covariance_priors = None if priors is None else model.covariance_priors(priors)

    def _starting_correlations(self, standardised: Array) -> Array:
        """The structure's free parameters, from the `standardised` residuals."""
        rows, structure = self.model.rows, self.parameters.form.structure
        if isinstance(structure, Unstructured):
            wide = np.zeros((len(rows.panel.sizes), structure.size))
            wide[rows.panel.codes, rows.visits] = standardised
            squares = wide.T**2 @ (wide != 0) + 1.0
            values, vectors = np.linalg.eigh(wide.T @ wide / np.sqrt(squares * squares.T))
            matrix = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
            matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
            return structure.free(matrix[np.tril_indices(structure.size, -1)])
        later = np.flatnonzero(rows.panel.visits > 0)
        adjacent = standardised[later] @ standardised[later - 1] / max(len(later), 1)
        return structure.start(np.clip(adjacent, *_START_RANGE), self.model.learned["gap"])

    def starts(self) -> list[Array]:
        """Points that match the variances and correlations of the least-squares residuals."""
        rows, form, residuals = self.model.rows, self.parameters.form, self.likelihood.residuals
        shape = len(self.parameters.groups), form.slices[0].stop
        cells = rows.groups[rows.panel.codes] * shape[1] + rows.visits * form.heterogeneous
        sums, counts = (np.bincount(cells, x, np.prod(shape)) for x in (residuals**2, None))
        sd = np.sqrt((sums + np.mean(residuals**2) / (1 + counts)) / np.maximum(counts, 1))
        free = self._starting_correlations(residuals / sd[cells])
        identity = np.equal(*self.parameters.components.positions) / np.sqrt(
            max(sum(form.blocks), 1)
        )
        shares = _EFFECT_SHARES[: 3 if form.structure.count else 1] if form.blocks else (0.0,)
        starts = []
        for share in shares:
            groups = [
                form.coordinates(own * np.sqrt(1 - share), free, identity * np.sqrt(share))
                for own in sd.reshape(shape)
            ]
            starts.append(np.concatenate([self.likelihood.origin, *groups]))
        return starts

    def log_prior(self, point: Array, barrier: float | None = None) -> Evaluation:
        """The log density of the priors, which is zero if there are none."""
        if self.priors is None or self.covariance_priors is None:
            return ridge(point, np.zeros(len(point)))
        priors = self.priors if barrier is None else self.priors.softened(barrier)
        a, b = (
            priors(point[: self.size]),
            self.covariance_priors(point[self.size :], priors.barrier),
        )
        gradient = np.r_[a.gradient, b.gradient]
        return Evaluation(
            a.value + b.value, gradient, lambda: block_diag(a.curvature(), b.curvature())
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
        priors, others, likelihood = (
            self.priors,
            self.covariance_priors,
            self.likelihood.objective(),
        )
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
        z, moved, information = (
            x[self.size :].reshape(shape)
            for x in (optimum.point, optimum.point - start, np.abs(optimum.curvature.diagonal()))
        )
        flat = (information < _FLAT) & (
            np.abs(optimum.gradient[self.size :]).reshape(shape) < _FLAT
        )
        held = flat & (np.abs(moved) > _FAR)
        held |= flat & held[:, sds].any(axis=1, keepdims=True)  # no variance, so no correlation
        columns = self.parameters.components.positions[1]
        nonzero = np.abs(z[:, effects]) * np.sqrt(np.maximum(information[:, effects], 1)) > _ZERO
        held[:, effects] = ~(nonzero @ (columns[:, None] == columns))
        return held.ravel()

    def _maximum_from(self, start: Array) -> Maximum:
        smoothed = self._search(start)
        optimum, held = smoothed.optimum, self._on_boundary(smoothed.optimum, start)
        if held.any():
            point, form = optimum.point.copy(), self.parameters.form
            point[self.size :][
                held & (np.arange(len(held)) % form.width >= form.slices[2].start)
            ] = 0
            objective = self.objective(smoothed.diagonal)
            directions = np.eye(len(point))[:, np.r_[np.ones(self.size, bool), ~held]]
            rest = self.solve(
                restricted(objective, point, directions), np.zeros(directions.shape[1])
            )
            point += directions @ rest.point
            at, iterations = objective(point), optimum.iterations + rest.iterations
            optimum = replace(
                rest,
                point=point,
                gradient=at.gradient,
                curvature=at.curvature(),
                iterations=iterations,
            )
        return self._judged(Maximum(replace(smoothed, optimum=optimum), held, self.size))

    def _failure(self, maximum: Maximum) -> str:
        """Why `maximum` is no estimate, if it is not."""
        names, optimum, form = (
            np.array(self.parameters.names),
            maximum.optimum,
            self.parameters.form,
        )
        is_sd = np.arange(len(names)) % form.width < form.slices[0].stop
        rounding = _EXACT_FIT * np.sqrt(np.mean(self.model.y**2) * self.model.rows.weights.mean())
        if (exact := is_sd & ~maximum.held & (maximum.coordinates < np.log(rounding))).any():
            return (
                f"{listing(names[exact])} is heading for zero, as the mean fits those responses "
                "exactly; leave out a visit at which the response is constant or is a covariate, "
                "such as the baseline"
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
            "has too many parameters for the subjects, so use a simpler one, such as 'toeplitz' "
            "or 'ar1'"
        )

    def _judged(self, maximum: Maximum) -> Maximum:
        if not (reason := self._failure(maximum)):
            return maximum
        optimum = replace(maximum.optimum, converged=False, reason=reason)
        return replace(maximum, smoothed=replace(maximum.smoothed, optimum=optimum))

    def maximum(self) -> Maximum:
        """The highest of the maxima that the `starts` lead to."""
        maxima = map(self._maximum_from, self.starts())
        return max(
            maxima,
            key=lambda x: np.nan_to_num(x.optimum.value, nan=-np.inf) + _ZERO * x.optimum.converged,
        )

    def _boundary(self, maximum: Maximum, values: Array) -> tuple[Mask, str]:
        """The parameters that are on their boundary, and sentences that say so."""
        parameters, effects = self.parameters, self.parameters.form.slices[2]
        components, edge = parameters.components, maximum.held.reshape(parameters.shape).copy()
        edge[:, effects], sentences = False, []
        if self.covariance_priors is not None:
            ends = self.covariance_priors.on_edge(maximum.coordinates, maximum.theta_root)
            edge |= np.isin(parameters.names, ends).reshape(edge.shape)
        if edge.any():
            sentences.append(
                f"The estimate of {listing(np.array(parameters.names)[edge.ravel()], 6)} is on the "
                "boundary of its range, and is taken as known in the errors and degrees of freedom."
                " A simpler covariance may fit as well."
            )
        by_group = (x.reshape(parameters.shape)[:, effects] for x in (maximum.coordinates, values))
        for own, cholesky, reported in zip(edge, *by_group, strict=True):
            names, sentence = components.boundary(cholesky, reported)
            own[effects] = np.isin(components.names, names)
            sentences.append(sentence)
        return edge.ravel(), " ".join(filter(None, dict.fromkeys(sentences)))

    def _mean_estimate(self, maximum: Maximum) -> Estimate:
        """The estimate of the mean alone, with the objective's value as a log-likelihood."""
        layout, optimum, mean = self.model.layout, maximum.optimum, slice(self.size)
        diagonal, part = maximum.smoothed.diagonal, layout.parts["mean"]
        llf = optimum.value - self.log_prior(optimum.point).value
        own = replace(optimum, point=optimum.point[mean], curvature=optimum.curvature[mean, mean])
        smoothed = Smoothed(own, maximum.smoothed.weights, diagonal[mean])
        estimate = estimation.Solution(
            layout, smoothed, llf, np.diag(diagonal[mean]), self.priors
        ).estimate()
        if not self.reml:
            return replace(estimate, llf=llf - ridge(optimum.point, diagonal).value)
        # The free coefficients are integrated out on the user's scale, and splines as effects.
        llf += np.linalg.slogdet(part.transform[np.ix_(part.free, part.free)])[1]
        llf += 0.5 * (len(part.free) * np.log(2 * np.pi) + np.log(diagonal[diagonal > 0]).sum())
        count = len(part.free) + sum(x.weight is None for x in layout.penalties.values())
        free = " + ".join(sorted(part.names[k] for k in part.free))
        text = f"the restricted likelihood, with the mean's columns {free or 0}"
        extras = estimate.extras | {"objective": text}
        return replace(estimate, llf=float(llf), df=count, extras=extras)

    def estimate(self, maximum: Maximum) -> Estimate:
        """The estimate, with model-based errors. The mean's are those given the covariance."""
        fixed, parameters = self._mean_estimate(maximum), self.parameters
        values, jacobian = parameters.reported(maximum.coordinates)
        edge, sentence = self._boundary(maximum, values)
        extras = fixed.extras | {"coordinates": maximum.coordinates}
        if sentence:
            extras["boundary"] = f"{extras.get('boundary', '')} {sentence}".strip()
        return replace(
            fixed,
            names=fixed.names + parameters.names,
            values=np.r_[fixed.values, values],
            root=block_diag(
                fixed.root, np.where(edge[:, None], 0.0, jacobian @ maximum.theta_root)
            ),
            df=fixed.df + len(values),
            errors="model-based",
            boundary=fixed.boundary + [parameters.names[k] for k in np.flatnonzero(edge)],
            notes=fixed.notes + [sentence] * bool(sentence),
            extras=extras,
        )
