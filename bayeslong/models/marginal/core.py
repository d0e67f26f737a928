"""What GEE and empirical likelihood share: the solution of the equations, and the posterior."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayeslong._checks import listing, plural
from bayeslong._typing import Array
from bayeslong.core import estimation
from bayeslong.core.graph import Graph
from bayeslong.core.layout import Layout
from bayeslong.core.priors import Priors
from bayeslong.engine.newton import Objective, restricted, ridge
from bayeslong.engine.predictors import PredictorObjective, weighted_gram
from bayeslong.engine.smoothing import Smoothed
from bayeslong.errors import DataError, EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal import scoring
from bayeslong.models.marginal.empirical import EmpiricalObjective, log_ratio
from bayeslong.models.marginal.equations import scores
from bayeslong.models.marginal.rows import PanelModel
from bayeslong.models.marginal.scoring import State

_ERRORS = {
    "robust": "robust (sandwich by subject)",
    "model": "model-based (they need the right variance and correlation)",
    "bias_corrected": "bias-corrected sandwich (Mancl and DeRouen 2001)",
}
DEGENERATE = (
    "The subjects' estimating functions do not vary in every direction, as when one subject alone "
    "has some level of a factor"
)
POSTERIOR = (
    "the empirical-likelihood posterior: the priors times the plain empirical likelihood of the "
    "subjects' estimating functions, with the working correlation held at its GEE estimate"
)


class MarginalModel(PanelModel):
    """A model whose estimate solves the subjects' estimating equations."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nSampling gives {POSTERIOR.partition(':')[0]}"

    def _require_subjects(self, what: str) -> None:
        subjects, size = self.learned["subjects"], len(self.layout.names)
        if subjects <= size:
            raise DataError(
                f"There are too few subjects: {what} needs more subjects than coefficients, but "
                f"{self.subject!r} has {plural(subjects, 'subject')} and the model has "
                f"{plural(size, 'coefficient')}. Use fewer terms, or trust a model: GEE with "
                "fit(cov_type='model'), or a GLMM."
            )

    def _independent(self, start: Estimate | None) -> Smoothed:
        """The fit under independence, which unlike the others maximises something."""
        equations, layout, found = self.equations, self.layout, self.likelihood
        x, y, trials = equations.matrix, equations.y, equations.trials
        fixed = {"y": y, "trials": trials, "dispersion": np.log(self.learned["variance"])}
        objective = PredictorObjective(
            found.density, {"mean": x}, {"mean": equations.offset}, fixed
        )
        with np.errstate(all="ignore"):
            rough = found.link.apply((y / trials + self.learned["mean"]) / 2) - equations.offset
            projected = np.zeros(len(layout.names))
            free = layout.parts["mean"].free
            projected[free] = (rough @ x)[free] / len(y)
        starts = [*([layout.working(start.finite)] if start else []), projected]
        best = next((z for z in starts if np.isfinite(equations.rows(z)).all()), layout.centre)
        smoothed = estimation.solve(layout, objective, best).smoothed
        optimum = smoothed.optimum
        if flat := layout.undetermined(optimum.curvature):
            reason = (
                f"no finite estimate exists for {listing(flat)}, as under separation or with a "
                "group whose responses are all zero; remove or pool those terms"
            )
        elif not optimum.converged:
            reason = f"{optimum.reason}, even under independence; try the family's default link"
        else:
            return smoothed
        return replace(smoothed, optimum=replace(optimum, converged=False, reason=reason))

    def _solve(self, start: Estimate | None = None) -> tuple[State, Smoothed]:
        equations, first = self.equations, self._independent(start)
        point = first.optimum.point
        if not first.optimum.converged:
            with np.errstate(all="ignore"):
                return State.at(equations, point, np.zeros(len(self.structure.counts))), first
        residuals = equations.rows(point)[1]
        typical = 1.0 if self.discrete else self.learned["variance"]
        if residuals @ residuals < 1e-22 * typical * len(residuals):
            raise DataError(
                f"The formula fits {self.response_label!r} exactly, so there is no variance or "
                "correlation to estimate. Remove the terms that determine it."
            )
        return scoring.solve(equations, point, list(self.layout.penalties.values()))

    def _qic(self, state: State, root: Array) -> float:
        equations = state.equations
        given = {"mean": equations.predictor(state.point), "dispersion": 0.0}
        deviance = self.likelihood.at(equations.trials, **given).unit_deviance(equations.y).sum()
        plain = weighted_gram(equations.matrix, state.slopes**2, equations.matrix)
        return float(deviance + 2 * np.sum(root * (plain @ root)))

    def _classical(
        self, state: State, smoothed: Smoothed, cov_type: str = "robust", scale: float | None = None
    ) -> Estimate:
        """The GEE estimate. `scale` replaces the estimated one in a model-based covariance."""
        layout, optimum, diagonal = self.layout, smoothed.optimum, smoothed.diagonal
        root, qic = np.full((len(diagonal),) * 2, np.nan), np.nan
        sandwich = state.sandwich(diagonal)
        if np.isfinite(sandwich.model_root).all() and np.isfinite(state.scores).all():
            root = sandwich.root()
            qic = self._qic(state, root)
        if cov_type == "model":
            root = sandwich.model_root * np.sqrt((scale or state.scale) / state.scale)
        elif cov_type == "bias_corrected" and optimum.converged:
            root = state.bias_corrected_root(diagonal)
        solution = estimation.Solution(layout, smoothed, np.nan, np.diag(diagonal), None)
        return solution.estimate(
            root=layout.transform @ root,
            llf=None,
            converged=optimum.converged,
            reason=optimum.reason,
            errors=_ERRORS[cov_type] + (f", with the scale fixed at {scale:g}" if scale else ""),
            extras={"alpha": state.alpha, "scale": state.scale, "qic": qic},
        )

    def weighed(self, start: Estimate | None, what: str) -> tuple[State, Estimate]:
        """The GEE solution, if the subjects' estimating functions vary enough for `what`."""
        self._require_subjects(what)
        state, smoothed = self._solve(start)
        if (
            smoothed.optimum.converged
            and not self.layout.penalties
            and state.sandwich().is_degenerate()
        ):
            raise EstimationError(
                f"{DEGENERATE}, so {what} is impossible. Remove that term, or pool the "
                "level with another."
            )
        return state, self._classical(state, smoothed)

    def penalised(self, objective: Objective, estimate: Estimate) -> Objective:
        """`objective` with the spline penalties that `estimate` chose."""
        diagonal = estimation.penalty_diagonal(self.layout, estimate)
        return (lambda x: objective(x) + ridge(x, diagonal)) if diagonal.any() else objective

    def mode(self, priors: Priors | None, start: Estimate | None) -> Estimate:
        """The maximum of the plain empirical likelihood, times any priors and spline penalties."""
        state, classical = self.weighed(start, "empirical likelihood")
        if not classical.converged or (priors is None and not self.layout.penalties):
            return classical
        layout = self.layout
        objective = EmpiricalObjective(self.equations, state.inverse)
        if not objective(state.point).finite:
            raise EstimationError(
                "The empirical likelihood is zero at the penalised GEE estimate, since there are "
                "too few subjects for so many spline coefficients. Use fewer knots."
            )
        weights = [classical.extras["smooths"][label]["penalty"] for label in layout.penalties]
        layout, point = _smooth_as(layout, weights), state.point
        if priors is not None and not priors(point).finite:
            # The priors' own start may lie outside the hull; a normal approximation has no edge.
            whiten = np.linalg.inv(layout.working(classical.root))
            normal = restricted(lambda z: ridge(z, np.ones(len(z))), -whiten @ point, whiten)
            point = estimation.solve(layout, normal, point, priors.softened(1.0)).point
            if not objective(point).finite:
                raise EstimationError(
                    "The empirical likelihood is zero near the closest values that the priors "
                    "allow, so the data contradict them. Widen the priors' ranges."
                )
        solution = estimation.solve(layout, objective, point, priors)
        note = f"The mode and its curvature are those of {POSTERIOR}."
        return solution.estimate(
            llf=None,
            errors="curvature of the log empirical likelihood" + " and priors" * bool(priors),
            notes=[note] * bool(priors),
            extras={key: classical.extras[key] for key in ("alpha", "scale")} | {"qic": np.nan},
        )

    def _pilot(self) -> Estimate:
        pilot = self.mode(self.priors.softened(1.0), None)
        if not pilot.converged:
            raise EstimationError(
                f"There is no empirical-likelihood posterior to sample, since {pilot.reason}."
            )
        return pilot

    def _build(self, graph: Graph) -> None:
        inverse = self.structure.inverse(graph.pilot.extras["alpha"])
        data = [pt.as_tensor(x) for x in self.equations.data(inverse)]
        g = scores(self.likelihood, graph.coefficients("mean"), data)
        graph.pm.Potential("empirical_likelihood", log_ratio(g))
        for name, locate in graph._locators.items():  # PyMC's own start may be outside the hull
            graph.model.set_initval(graph.model[name], np.asarray(locate(graph.pilot), float))
        graph.notes.append(f"This is {POSTERIOR}.")
        graph.no_likelihood = (
            "An empirical likelihood weighs all the subjects together: it is not a product of "
            "densities, so it has no pointwise log-likelihood and no predictive distribution. "
            "Compare marginal models by fit.test(), fit.qic or bl.select.scad."
        )

    def state_of(self, estimate: Estimate) -> State:
        point = self.layout.working(estimate.finite)
        return State.at(self.equations, point, estimate.extras["alpha"])


def _smooth_as(layout: Layout, penalties: Iterable[float]) -> Layout:
    """`layout`, with the penalties of its penalised curves fixed."""
    part, chosen = layout.parts["mean"], dict(zip(layout.penalties, penalties, strict=True))
    blocks = [replace(x, penalty=chosen.get(x.label, x.penalty)) for x in part.blocks]
    return Layout([replace(part, blocks=blocks)])
