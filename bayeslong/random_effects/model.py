"""Fitting and predicting with a mixed model."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from bayeslong._options import choose
from bayeslong._typing import Array, Frame
from bayeslong.core.priors import Priors
from bayeslong.design.columns import Role
from bayeslong.design.table import Table, merge_roles
from bayeslong.engine.newton import Evaluation, Objective, restricted
from bayeslong.errors import EstimationError, OptionError
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import Likelihood
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects import design_checks
from bayeslong.random_effects.components import VarianceComponents
from bayeslong.random_effects.fitting import MixedFitter, StartingValues
from bayeslong.random_effects.groups import GroupTerms
from bayeslong.random_effects.hurdle import marginal_likelihood
from bayeslong.random_effects.identification import Unidentified
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.modes import ConditionalMode
from bayeslong.random_effects.optimization import observed_information
from bayeslong.random_effects.quadrature import normal_average
from bayeslong.random_effects.rows import MixedRows
from bayeslong.random_effects.variance_model import ModelWithVariances
from bayeslong.regression.model import RegressionModel

EFFECTS = ("predicted", "zero", "average")


class MixedModel(ModelWithVariances, RegressionModel):
    """A family model whose formulas may have group terms.

    Its parameters end with those of `components`, and ``estimate.private["effects"]`` holds each
    factor's predicted effects on the user's scale, shaped (levels, effects).
    """

    _extensions: ClassVar[tuple[str, ...]] = ("s", "offset", "group")
    _predict_options: ClassVar[tuple[str, ...]] = ("kind", "effects")
    #: A refit takes its Hessian by one-sided differences; see `maximize_marginal`.
    _refit_sides = 1

    def _configure(self) -> None:
        super()._configure()
        self.groups = GroupTerms({x: y.groups for x, y in self._formulas.items()}, self.scope)
        self.designs |= self.groups.designs

    def column_roles(self) -> dict[str, Role]:
        return merge_roles(super().column_roles(), self.groups.roles())

    def rows_of(self, table: Table) -> MixedRows:
        return MixedRows(self, table)

    @property
    def components(self) -> VarianceComponents:
        return self.groups.components

    @property
    def effect_parts(self) -> tuple[str, ...]:
        """The parts other than the mean that have group terms."""
        return tuple(part for part in dict.fromkeys(self.components.parts) if part != "mean")

    @property
    def is_linear(self) -> bool:
        """Whether it is a linear mixed model, for which Laplace's approximation is exact."""
        return self.likelihood.linear and not self.effect_parts

    @property
    def normal_errors(self) -> bool:
        """Whether y or its log is the mean's predictor plus a normal error, where it is seen."""
        family = self.likelihood.family
        return bool(family.of_logs) or (family.normal and self.likelihood.link.name == "identity")

    def _learn(self, table: Table) -> None:
        super()._learn(table)
        self._learn_groups(table)

    def _learn_groups(self, table: Table) -> None:
        self.matrices |= self.groups.learn(table)
        design_checks.check_levels(self)
        self.learned["levels"] = {name: len(x) for name, (_, x) in self.rows.levels.items()}

    @cached_property
    def unidentified(self) -> Unidentified | None:
        """The variance parameters that the design cannot determine, whatever the responses."""
        return design_checks.unidentified_variances(self)

    def _judged_by_design(self, estimate: Estimate, priors: Priors | None, method: Any) -> Estimate:
        """`estimate`, marked as unconverged or as doubtful if some variances are `unidentified`."""
        if (problem := self.unidentified) is None:
            return estimate
        flat = method == "reml" if problem.absorbed else self.normal_errors
        if flat and priors is None:
            return replace(estimate, converged=False, reason=problem.reason)
        rests_on = "the assumed distributions" if priors is None else "the priors"
        doubt = f"The estimated variances rest on {rests_on} alone, because {problem.reason}."
        if problem.absorbed and priors is None:
            doubt = f"Do not report the estimated variances, because {problem.reason}."
        return estimate.with_doubts([doubt])

    def facts(self) -> dict[str, str]:
        counts = [f"{name} ({count:,})" for name, count in self.learned["levels"].items()]
        return super().facts() | ({"Groups": ", ".join(counts)} if counts else {})

    def objective(self, quadrature: int = 1) -> MarginalLikelihood:
        """The log-likelihood, of the working coordinates of `layout` and then the entries of L."""
        return marginal_likelihood(
            self.likelihood, self.arrays(), self.rows.random_design, quadrature
        )

    def objective_near(
        self, estimate: Estimate, likelihood: Likelihood, arrays: ModelArrays
    ) -> tuple[Objective, Array]:
        """The further parameters are the entries of L, but for those of a variance of zero."""
        quadrature, entries = estimate.options.get("quadrature", 1), estimate.extras["loadings"]
        marginal = marginal_likelihood(likelihood, arrays, self.rows.random_design, quadrature)

        def exact(point: Array) -> Evaluation:
            return replace(
                marginal(point), curvature=partial(observed_information, marginal, point)
            )

        free = np.r_[np.ones(marginal.cholesky_entries.start, bool), entries != 0]
        plane = restricted(exact, np.zeros(len(free)), np.eye(len(free))[:, free])
        return plane, entries[entries != 0]

    def working_point(self, estimate: Estimate) -> Array:
        """The point of `objective` at `estimate`."""
        coefficients = self.layout.working(estimate.finite[: len(self.layout.names)])
        return np.r_[
            coefficients, self.components.cholesky_entries(self.variance_parameters(estimate))
        ]

    def _start(self, start: Estimate | None) -> StartingValues:
        layout = self.layout
        if start is None:
            parts = self._fixed_start()
            if not self.discrete:
                parts["dispersion"] = parts["dispersion"] - self._constant("dispersion", 0.5)
            return StartingValues(parts)
        parts = layout.split(layout.working(start.finite[: len(layout.names)]))
        for name in self.likelihood.optional:
            if not set(start.boundary).isdisjoint(layout.parts[name].names):
                parts[name] = layout.parts[name].centre - self._constant(name, 2.0)
        return StartingValues(parts, start.extras["loadings"])

    def _constant(self, name: str, level: float) -> Array:
        """The working coefficients of one part that come nearest to adding `level` to each row."""
        return level * self.rows.working[name].mean(axis=0)

    def fitter(self, priors: Priors | None, start: Estimate | None) -> MixedFitter:
        return MixedFitter(
            self.likelihood,
            self.arrays(),
            self.rows.random_design,
            self.layout,
            self.components,
            self._start(start),
            priors,
            None if priors is None else self.variance_priors(priors),
            sides=2 if start is None else self._refit_sides,
        )

    def fitter_at(self, estimate: Estimate) -> MixedFitter:
        """A fitter that starts at `estimate`, and has its smoothness."""
        fitter = self.fitter(self.fit_priors, estimate)
        fitter.keep_smoothness(estimate)
        return fitter

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        estimate, likelihood = self.fitter(priors, start).estimate(**options)
        estimate = self._on_boundary(estimate, likelihood)
        return self._judged_by_design(estimate, priors, options.get("method"))

    def with_response(self, y: Array) -> Self:
        _ = self.unidentified  # so that every refit shares it
        return super().with_response(y)

    def quick_refit(self, estimate: Estimate, y: Array) -> Estimate:
        """`refit`, for a statistic that reads no standard error. Those are NaN."""
        twin = copy.copy(self)
        twin.rows, twin._refit_sides = self.rows, 0
        refitted = twin.refit(estimate, y)
        return replace(refitted, root=np.full_like(refitted.root, np.nan))

    def conditional_mode(
        self, estimate: Estimate
    ) -> tuple[MarginalLikelihood, Array, ConditionalMode]:
        """The effects' mode at `estimate`, with the likelihood and the point that give it."""
        arrays, scale = self.arrays(), estimate.extras.get("scale", 1.0)
        if scale != 1:
            weights = np.ones(len(arrays.y)) if arrays.weights is None else arrays.weights
            arrays = replace(arrays, weights=weights / scale)
        marginal = MarginalLikelihood(self.likelihood, arrays, self.rows.random_design)
        point = self.working_point(estimate)
        if effects := estimate.private.get("effects"):  # heavy tails can give several modes
            marginal.warm_start = self._standardised_effects(point, effects)
        if (mode := marginal.mode(point)) is None:
            raise EstimationError("The effects have no conditional mode at these parameters.")
        return marginal, point, mode

    def natural_effects(self, point: Array, u: Array) -> list[Array]:
        """Each factor's effects on the user's scale, given a point of `objective`."""
        random_design, basis = self.rows.random_design, self.components.basis
        effects = random_design.effects(point[len(self.layout.names) :], u)
        return [x @ basis[at, at].T for x, at in zip(effects, random_design.slices, strict=True)]

    def _standardised_effects(self, point: Array, effects: list[Array]) -> Array:
        """The inverse of `natural_effects`."""
        random_design, basis = self.rows.random_design, self.components.basis
        root, u = random_design.root(point[len(self.layout.names) :]), np.empty(random_design.size)
        for share, x, at in zip(random_design.split(u), effects, random_design.slices, strict=True):
            share[:] = x @ (np.linalg.pinv(root[at, at]) @ np.linalg.inv(basis[at, at])).T
        return u

    def fixed_at_draws(self, params: Array, pilot: Estimate) -> dict[str, Array]:
        """`fixed_predictors` of the fitted rows for each row of `params`, shaped (draws, rows)."""
        rows, slices, predictor = self.rows, self.layout.slices, self.likelihood.predictor
        return {
            name: np.array(
                [predictor(name, x, b, rows.offsets[name]) for b in params[:, slices[name]]]
            )
            if name in self.likelihood.wide
            else params[:, slices[name]] @ x.T + rows.offsets[name]
            for name, x in rows.matrices.items()
        }

    def _working_by_parameters(self, estimate: Estimate, part: str) -> Array:
        """The derivatives of one part's working coordinates by all the parameters."""
        inverse = np.linalg.inv(self.layout.transform)[self.layout.slices[part]]
        return np.pad(inverse, [(0, 0), (0, len(estimate.names) - inverse.shape[1])])

    def mean_jacobian(self, estimate: Estimate) -> tuple[Array, Array]:
        """The mean's predictor by some working coordinates, and those by all the parameters."""
        return self.rows.working["mean"], self._working_by_parameters(estimate, "mean")

    def location_jacobians(self, estimate: Estimate) -> dict[str, tuple[Array, Array]]:
        """The like of `mean_jacobian`, for each predictor that effects can stand in for."""
        jacobians, matrices = {"mean": self.mean_jacobian(estimate)}, self.arrays().matrices
        for name in self.likelihood.predictors:
            if (part := self.likelihood.part_of(name)) in (*self.effect_parts, "threshold"):
                jacobians[name] = matrices[name], self._working_by_parameters(estimate, part)
        return jacobians

    def predictors(self, estimate: Estimate, rows: Any) -> dict[str, Array]:
        given = self.fixed_predictors(estimate, rows)
        return rows.with_effects(given, estimate.private.get("effects", []))

    def needed_columns(self, **options: Any) -> list[str]:
        effects = choose("effects", options.pop("effects", "predicted"), EFFECTS)
        needs = super().needed_columns(**options)
        if effects == "predicted":
            return [*needs, *self.groups.roles()]
        if effects == "zero" and options.get("interval") != "prediction":
            parts = self.likelihood.parts
            own = {x for name in parts for x in self.designs[name].roles()}
            return [x for x in needs if x in own or x in self.response.trial_roles()]
        return needs

    def new_rows(self, new: Frame | None, **options: Any) -> tuple[Table, Any]:
        table, rows = super().new_rows(new, **options)
        if choose("effects", options.get("effects", "predicted"), EFFECTS) != "predicted":
            rows = copy.copy(rows)
            vars(rows).pop("fitted_levels", None)
            rows.anonymous = True
        return table, rows

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        options.pop("effects", None)
        return super().prediction_range(rows, **options)

    def predict_at(
        self, estimate: Estimate, rows: MixedRows, given: dict[str, Array], **options: Any
    ) -> Array:
        """`predict_rows`, given the predictors."""
        effects, kind = options.pop("effects", "predicted"), self._kind(**options)
        if effects != "average" or kind == "link":
            return self._of_kind(estimate, rows, kind, given)
        sds = rows.effect_sds(self.components.root(self.variance_parameters(estimate)))
        if kind in self.likelihood.parts:
            sds = {part: sd for part, sd in sds.items() if part == kind}
        elif self.likelihood.link.reciprocal:
            raise OptionError(
                f"Under link={self.likelihood.link.name!r} the mean over normal effects does not "
                "exist, so effects='average' cannot apply. Use effects='zero', or link='log'."
            )
        elif self.likelihood.link.name == "identity":
            sds.pop("mean", None)
        return normal_average(partial(self._of_kind, estimate, rows, kind), given, sds)

    def predict_rows(self, estimate: Estimate, rows: MixedRows, **options: Any) -> Array:
        return self.predict_at(estimate, rows, self.predictors(estimate, rows), **options)

    def draw_responses(
        self, estimate: Estimate, rows: MixedRows, rng: np.random.Generator
    ) -> Array:
        """With new effects, but for the fitted levels of an estimate that holds its own."""
        held = estimate.private.get("held", False)
        given = (self.predictors if held else self.fixed_predictors)(estimate, rows)
        root = self.components.root(self.variance_parameters(estimate))
        return self.draw_at(rows, rows.with_drawn_effects(given, root, rng, new_only=held), rng)

    def draw_at(
        self, rows: MixedRows, given: Mapping[str, Array], rng: np.random.Generator
    ) -> Array:
        """New responses, with a predictor outside its link's range moved to the edge of that."""
        low, high = self.likelihood.valid
        mean = np.clip(given["mean"], low + 1e-12 * self._prior_scales["mean"], high)
        return self.likelihood.at(rows.trials, **{**given, "mean": mean}).draw(rng)
