"""From a mixed model's rows to its estimate: by likelihood, restricted likelihood or PQL."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._messages import listing
from bayeslong._typing import Array, Mask
from bayeslong.core import estimation
from bayeslong.core.layout import Layout
from bayeslong.core.priors import Priors
from bayeslong.engine.linalg import block_diagonal, inverse_root
from bayeslong.engine.newton import Evaluation, Objective, ridge
from bayeslong.engine.smoothing import Penalty, Smoothed
from bayeslong.errors import EstimationError
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import Likelihood
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects import optimization, pql
from bayeslong.random_effects.components import VarianceComponents
from bayeslong.random_effects.design import RandomEffectsDesign
from bayeslong.random_effects.hurdle import marginal_likelihood
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.optimization import MarginalSolution
from bayeslong.random_effects.priors import VariancePriors
from bayeslong.regression import boundary

#: The Newton decrement of a fit that needs no standard errors.
_ROUGH_TOLERANCE = 1e-7
#: An eigenvalue of the standardised information under the first of these is a flat direction. A
#: parameter moves along it if the second is exceeded by its share.
_FLAT, _MOVING = 3e-5, 0.05
#: A pivot of H under this means that the data have doubled an effect's standard deviation.
_VANISHING_PIVOT = 0.5
_BREAKDOWN = (
    "Laplace's approximation breaks down, because the effects of some level have a conditional "
    "distribution that is flat or has two peaks; use sample(), or with a single effect "
    "fit(quadrature=25)"
)


@dataclass(frozen=True)
class StartingValues:
    """Working coefficients of each part, and from a similar fit, the entries of L."""

    parts: Mapping[str, Array]
    cholesky_entries: Array | None = None


@dataclass
class MixedFitter:
    """One fit. `priors` and `variance_priors` come together, and make it a posterior mode.

    Attributes
    ----------
    sides
        2 takes the Hessian by central differences, 1 by forward ones, and 0 only approximates it.
    """

    likelihood: Likelihood
    arrays: ModelArrays
    random_design: RandomEffectsDesign
    layout: Layout
    components: VarianceComponents
    start: StartingValues
    priors: Priors | None = None
    variance_priors: VariancePriors | None = None
    sides: int = 2

    def __post_init__(self) -> None:
        #: The ridge weight of each penalised curve, in working coordinates.
        self.ridge_weights = {
            label: 0.01 * len(self.arrays.y) if penalty.weight is None else penalty.weight
            for label, penalty in self.layout.penalties.items()
        }

    def keep_smoothness(self, estimate: Estimate) -> None:
        """Give each penalised curve the ridge weight that it has in `estimate`."""
        diagonal = estimation.penalty_diagonal(self.layout, estimate)
        self.ridge_weights = {x: diagonal[y.columns[0]] for x, y in self.layout.penalties.items()}

    def layout_of(self, likelihood: Likelihood) -> Layout:
        same = likelihood is self.likelihood
        return self.layout if same else Layout([self.layout.parts[x] for x in likelihood.parts])

    def ridge_diagonal(self, layout: Layout) -> Array:
        """The ridge weight of each coordinate of `layout`."""
        diagonal = np.zeros(len(layout.names))
        for label, penalty in layout.penalties.items():
            diagonal[penalty.columns] = self.ridge_weights[label]
        return diagonal

    @cached_property
    def _mean_curves(self) -> dict[str, Penalty]:
        curves, penalties = self.layout.curves, self.layout.penalties
        return {label: x for label, x in penalties.items() if curves[label][0].name == "mean"}

    def marginal(
        self, likelihood: Likelihood, restricted: bool, quadrature: int = 1
    ) -> MarginalLikelihood:
        problem = likelihood, self.arrays, self.random_design
        if not restricted:
            return marginal_likelihood(*problem, quadrature)
        penalties = list(self._mean_curves.values())
        return MarginalLikelihood(*problem, restricted=True, penalties=penalties)

    def penalty(
        self, marginal: MarginalLikelihood, barrier: float | None = None
    ) -> Objective | None:
        """The penalties and priors at a point of `marginal`, if there are any.

        A ridge takes to zero the variances in a part that the likelihood lacks.
        """
        priors, layout = self.priors, self.layout_of(marginal.likelihood)
        if marginal.restricted or priors is None:
            priors = None
            if not layout.penalties and not marginal.idle.any():
                return None
        elif barrier is not None:
            priors = priors.softened(barrier)
        count, diagonal = marginal.cholesky_entries.start, self.ridge_diagonal(layout)
        diagonal = np.r_[diagonal[len(diagonal) - count :], marginal.idle[count:]]

        def evaluate(point: Array) -> Evaluation:
            if priors is None or self.variance_priors is None:
                return ridge(point, diagonal)
            a, b = priors(point[:count]), self.variance_priors(point[count:], priors.barrier)
            return ridge(point, diagonal) + Evaluation(
                a.value + b.value,
                np.r_[a.gradient, b.gradient],
                lambda: block_diagonal(a.curvature(), b.curvature()),
            )

        return evaluate

    def starting_point(self, marginal: MarginalLikelihood) -> Array:
        """Where the search for the maximum of `marginal` starts."""
        point = optimization.cold_start(marginal, self.start.parts)
        if self.start.cholesky_entries is not None:
            scale = optimization.variance_scale(marginal, self.start.parts)
            point[marginal.cholesky_entries] = self.start.cholesky_entries
            point = optimization.move_off_zero(marginal, point, scale)
        return self._with_spline_starts(marginal, point) if marginal.restricted else point

    def _with_spline_starts(self, marginal: MarginalLikelihood, point: Array) -> Array:
        return optimization.smooth_or_rough(marginal, point) if marginal.spline_columns else point

    def _maximize(self, marginal: MarginalLikelihood) -> MarginalSolution:
        point, priors, others = self.starting_point(marginal), self.priors, self.variance_priors
        barriers: list[float | None] = [None]
        options: dict[str, Any] = {
            "sides": self.sides,
            "tolerance": optimization.TOLERANCE if self.sides else _ROUGH_TOLERANCE,
        }
        if priors is not None and others is not None and not marginal.restricted:
            count = marginal.cholesky_entries.start
            point = np.r_[priors.inside(point[:count]), others.inside(point[count:])]
            if priors.bounded or others.bounded:
                barriers[:0] = [x for x in estimation.BARRIERS if x > priors.barrier]
        solution: Any = None
        for barrier in barriers:
            extra = self.penalty(marginal, barrier)
            solution = optimization.maximize_marginal(marginal, point, extra, **options)
            if solution is None:  # as when a link's range leaves no room for so large a variance
                point[marginal.cholesky_entries] /= 30
                solution = optimization.maximize_marginal(marginal, point, extra, **options)
            if solution is None:
                likelihood = marginal.likelihood
                usual = likelihood.link.name == likelihood.family.links[0]
                usual = usual and not likelihood.link.reciprocal
                raise EstimationError(
                    "The effects have no conditional mode at the starting values, so they cannot "
                    "be integrated out. "
                    + (
                        "Check the response and the offset for extreme values."
                        if usual
                        else f"Some rows lie at the edge of what link={likelihood.link.name!r} "
                        "allows; use the log or logit link."
                    )
                )
            point = optimization.move_off_zero(
                marginal, solution.point, np.abs(point[marginal.cholesky_entries]).sum()
            )
        return solution

    def _can_vanish(self, solution: MarginalSolution, name: str) -> bool:
        if not solution.marginal.likelihood.can_lack(name, self.arrays.y):
            return False
        root = optimization.covariance_root(solution) if solution.optimum.converged else None
        if boundary.plainly_finite(root, solution.marginal.slices[name]):
            return False
        matrix, part = self.arrays.matrices[name], self.layout.parts[name]
        return boundary.constant_columns(matrix, part) is not None

    def best(
        self, likelihood: Likelihood, restricted: bool, quadrature: int = 1
    ) -> MarginalSolution:
        """The maximum of `likelihood`, or of a simpler one if that is where it lies."""
        interior = self._maximize(self.marginal(likelihood, restricted, quadrature))
        optional = likelihood.optional if self.priors is None else ()
        simpler = [likelihood.without(x) for x in optional if self._can_vanish(interior, x)]
        if not simpler:
            return interior
        on_boundary = (self.best(x, restricted, quadrature) for x in simpler)
        return boundary.highest_maximum(on_boundary, lambda _: [interior])

    def _restart(self, solution: MarginalSolution) -> None:
        self.start = StartingValues(
            {**self.start.parts, **solution.coefficients}, solution.cholesky_entries
        )

    def _restricted(self) -> MarginalSolution:
        solution = self.best(self.likelihood, True)
        self.ridge_weights.update(zip(self._mean_curves, solution.ridge_weights, strict=True))
        return solution

    def smooth(self, restricted: bool) -> None:
        """Choose the smoothness of the curves that the fit itself will not choose.

        Curves in the mean go by the restricted likelihood, and others by their marginal
        likelihood given the predicted effects.
        """
        free = [label for label, x in self.layout.penalties.items() if x.weight is None]
        if others := [label for label in free if label not in self._mean_curves]:
            solution = self._restricted()
            parts = {**self.start.parts, **solution.coefficients}
            offsets, moving = dict(self.arrays.offsets), solution.marginal.moving
            for name, eta in zip(moving, np.split(solution.mode.eta, len(moving)), strict=True):
                offsets[name] = eta - self.arrays.matrices[name] @ parts[name]
            given = replace(self.arrays, offsets=offsets)
            point = np.concatenate([parts[name] for name in self.likelihood.parts])
            conditional = estimation.solve(self.layout, given.objective(self.likelihood), point)
            weights = dict(zip(self.layout.penalties, conditional.smoothed.weights, strict=True))
            self.ridge_weights.update({label: weights[label] for label in others})
        if len(free) > len(others) and not restricted:
            solution = self._restricted()
            if self.priors is not None:  # a sampler cannot start from a curve with no variance
                for label in free:
                    self.ridge_weights[label] = min(
                        self.ridge_weights[label], 1e3 * abs(solution.mode.mean_information.sum())
                    )
            elif solution.optimum.converged:
                self._restart(solution)

    def estimate(
        self, method: str = "ml", quadrature: int = 1, scale: float | None = None
    ) -> tuple[Estimate, Likelihood]:
        """The estimate, and the likelihood whose parts it has."""
        self.smooth(method == "reml")
        if method == "pql":
            return self._quasi(scale)
        solution = (
            self._restricted()
            if method == "reml"
            else self.best(self.likelihood, False, quadrature)
        )
        likelihood, marginal = solution.marginal.likelihood, solution.marginal
        curvature, held = solution.optimum.curvature, solution.at_zero
        extra = self.penalty(marginal)
        llf = solution.optimum.value - (0.0 if extra is None else extra(solution.point).value)
        if method == "reml":
            scales = np.ones(len(solution.mean_root))
            for label, penalty in self._mean_curves.items():
                scales[penalty.columns] = self.ridge_weights[label] ** -0.5
            mean = solution.mode.precision.schur / np.outer(scales, scales)
            curvature, held = (
                block_diagonal(mean, curvature),
                np.r_[np.zeros(len(mean), bool), held],
            )
        estimate = self._assemble(solution, likelihood, solution.coefficients, curvature, held, llf)
        if method == "reml":
            part = self.layout.parts["mean"]
            volume = np.linalg.slogdet(part.transform[np.ix_(part.free, part.free)])[1]
            smooths = estimate.extras["smooths"]
            shrunk = sum(smooths[x]["edf"] - len(smooths[x]["names"]) for x in self._mean_curves)
            counted = len(part.free) + len(marginal.spline_columns) - len(part.columns) - shrunk
            free = sorted(part.names[k] for k in part.free)
            text = f"the restricted likelihood, with the mean's columns {' + '.join(free) or 0}"
            extras = estimate.extras | {"objective": text}
            estimate = replace(estimate, llf=llf + volume, df=estimate.df + counted, extras=extras)
        return estimate, likelihood

    def _quasi(self, scale: float | None) -> tuple[Estimate, Likelihood]:
        """PQL. A zero part, and a dispersion that is no scale, stay at their Laplace estimates."""
        first = self.best(self.likelihood, False)
        likelihood, size = first.marginal.likelihood, len(self.layout.parts["mean"].columns)
        layout = self.layout_of(likelihood)
        solution = pql.fit(first, self.ridge_diagonal(layout), scale)
        parts, curvature, held = solution.coefficients, solution.optimum.curvature, solution.at_zero
        extras: dict[str, object] = {"objective": "the quasi-likelihood"}
        if not likelihood.family.dispersion_is_scale:
            logs, count = parts["dispersion"], first.marginal.cholesky_entries.start
            extras["scale"] = float(np.exp(logs[0])) if scale is None else scale
            parts = {**first.coefficients, "mean": parts["mean"]}
            rest, kept = curvature[size:, size:], slice(len(logs), None)
            variances = rest[kept, kept] - sum(
                np.outer(x[kept], x[kept]) / x[0] for x in rest[: len(logs)]
            )
            others = first.optimum.curvature[size:count, size:count]
            if (root := optimization.covariance_root(first)) is not None:
                others = np.linalg.inv(root[size:count] @ root[size:count].T)
            curvature = block_diagonal(curvature[:size, :size], others, variances)
            held = np.r_[np.zeros(count, bool), held[size + len(logs) :]]
        estimate = self._assemble(solution, likelihood, parts, curvature, held, np.nan)
        errors = "the working linear mixed model"
        return replace(
            estimate, llf=None, errors=errors, extras=estimate.extras | extras
        ), likelihood

    def _confounded(self, curvature: Array, held: Mask, layout: Layout, moves: Array) -> list[str]:
        """The variance parameters that move along a direction in which the objective is flat."""
        first, count = layout.slices["mean"].stop, len(layout.names)
        free = np.flatnonzero(~held[first:]) + first
        matrix = curvature[np.ix_(free, free)]
        if len(free) < 2 or not np.isfinite(matrix).all() or not (matrix.diagonal() > 0).all():
            return []
        scales = np.sqrt(matrix.diagonal())
        values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
        slopes = block_diagonal(layout.transform, moves)[:, free] / scales
        flat = np.linalg.norm(slopes @ vectors[:, np.abs(values) < _FLAT], axis=1)
        moving = flat > _MOVING * np.linalg.norm(slopes, axis=1)
        names = np.array(layout.names + self.components.names)
        return names[moving].tolist() if moving[count:].any() else []

    def _assemble(
        self,
        solution: MarginalSolution,
        likelihood: Likelihood,
        parts: Mapping[str, Array],
        curvature: Array,
        held: Mask,
        llf: float,
    ) -> Estimate:
        """`curvature` is over the coefficients of every part, L and any splines' deviations."""
        layout, components, cholesky_entries = (
            self.layout_of(likelihood),
            self.components,
            solution.cholesky_entries,
        )
        count, diagonal = len(layout.names), self.ridge_diagonal(layout)
        point, errors = (
            np.concatenate([parts[name] for name in likelihood.parts]),
            "observed information",
        )
        if solution.marginal.quadratic or solution.marginal.restricted:
            size, curvature = layout.slices["mean"].stop, curvature.copy()
            curvature[:size, size:] = curvature[size:, :size] = 0.0
            errors += ", the mean's given the variances"
        optimum = replace(solution.optimum, point=point, curvature=curvature[:count, :count])
        weights = np.array([self.ridge_weights[label] for label in layout.penalties])
        smoothed = Smoothed(optimum, weights, diagonal)
        fixed = estimation.Solution(
            layout, smoothed, llf, np.diag(diagonal), self.priors
        ).estimate()
        values, jacobian = components.parameters(cholesky_entries)
        edge, sentence = components.boundary(cholesky_entries, values)
        if self.variance_priors is not None and (ends := self.variance_priors.on_edge(values)):
            sentence += (
                f" The mode of {listing(ends)} is on the boundary of its prior: an end or a corner."
            )
            edge, sentence = edge + ends, sentence.strip()
        moves = np.zeros((len(values), len(held) - count))
        moves[:, : len(cholesky_entries)] = jacobian
        moves[[components.names.index(name) for name in edge]] = 0.0
        converged, reason = fixed.converged, fixed.reason
        free = np.flatnonzero(~held)
        inner = inverse_root(curvature[np.ix_(free, free)])
        if self.priors is None and (flat := self._confounded(curvature, held, layout, moves)):
            converged = False
            reason = f"the data cannot tell {listing(flat)} apart; simplify the group terms"
        elif inner is None and converged:
            converged, reason = False, "the information matrix is singular"
        pivots = solution.mode.precision.sparse.diagonal
        if not solution.optimum.converged and pivots.min(initial=1.0) < _VANISHING_PIVOT:
            reason = _BREAKDOWN
        elif not converged and likelihood.family.runaway:
            reason = f"{reason}; {likelihood.family.runaway}"
        root = np.zeros((len(held), len(free)))
        root[free] = np.nan if inner is None else inner
        basis, slices = components.basis, self.random_design.slices
        effects = [x @ basis[at, at].T for x, at in zip(solution.effects, slices, strict=True)]
        return replace(
            fixed,
            names=layout.names + components.names,
            values=np.concatenate([fixed.values, values]),
            root=np.vstack([layout.transform @ root[:count], moves @ root[count:]]),
            df=fixed.df + len(values),
            converged=converged,
            reason=reason,
            errors=errors,
            extras=fixed.extras | {"loadings": cholesky_entries},
            private={"effects": effects},
        ).with_boundary(edge, sentence)
