"""What `GEE` and `EmpiricalLikelihood` share: their estimating equations and their posterior."""

from dataclasses import replace

from bayeslong._typing import Array
from bayeslong.core.graph import Graph
from bayeslong.core.priors import Priors
from bayeslong.errors import EstimationError, OptionError
from bayeslong.inference import cr2
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal.estimation import gee_estimate, require_subjects, solve
from bayeslong.models.marginal.moments import MomentModel
from bayeslong.models.marginal.posterior import (
    POSTERIOR_NAME,
    add_empirical_likelihood,
    posterior_mode,
)
from bayeslong.models.marginal.scoring import EvaluatedEquations

DEGENERATE = (
    "The subjects' estimating functions do not vary in every direction, as when one subject alone "
    "has some level of a factor"
)


class MarginalModel(MomentModel):
    """A model that is estimated by solving its equations, and sampled by empirical likelihood."""

    def __repr__(self) -> str:
        if "dispersion" in self.designs:
            return f"{super().__repr__()}\nWith dispersion=, it cannot be sampled"
        return f"{super().__repr__()}\nSampling gives {POSTERIOR_NAME}"

    def _is_degenerate(self, solution: EvaluatedEquations) -> bool:
        return not self.layout.penalties and solution.sandwich().is_degenerate()

    def solve_equations(
        self, start: Estimate | None, purpose: str
    ) -> tuple[EvaluatedEquations, Estimate]:
        """The GEE solution with robust errors, for a `purpose` that needs those to be regular."""
        if "dispersion" in self.designs:
            raise OptionError(
                f"With dispersion= there is no {purpose}, which has equations for the mean alone. "
                "Leave out dispersion=, since robust inference is valid without it; or for a "
                "posterior, use a GLMM with that formula."
            )
        require_subjects(self, purpose)
        solution, smoothed = solve(self, start)
        if smoothed.optimum.converged and self._is_degenerate(solution):
            raise EstimationError(
                f"{DEGENERATE}, so {purpose} is impossible. Remove that term, or pool the "
                "level with another."
            )
        return solution, self._with_dropout_doubts(gee_estimate(self.layout, solution, smoothed))

    def _with_dropout_doubts(self, estimate: Estimate) -> Estimate:
        return estimate.with_doubts([] if self.dropout is None else self.dropout.doubts())

    def _with_advice(
        self, estimate: Estimate, solution: EvaluatedEquations, penalty: Array, remedy: str
    ) -> Estimate:
        """`estimate`, which names the `remedy` if the subjects are too few for its sandwich."""
        clusters = self.mean_layout.transform, solution.cluster_blocks, penalty
        return cr2.with_advice(estimate, *clusters, solution.equations.panel.sizes, remedy)

    def equations_at(self, estimate: Estimate) -> EvaluatedEquations:
        """The estimating equations at the GEE solution that `estimate` is, or was found from."""
        point = estimate.extras.get("gee_point", self.mean_point(estimate))
        terms = self.equations.pearson_terms(point)
        equations, alpha = self.equations.adapted(point, terms[1]), estimate.extras["alpha"]
        return EvaluatedEquations.at(equations, point, alpha, terms).allowing_for_dropout()

    def empirical_estimate(self, priors: Priors | None, start: Estimate | None) -> Estimate:
        """The maximum of the plain empirical likelihood, times any priors and spline penalties."""
        solution, gee = self.solve_equations(start, "empirical likelihood")
        if not gee.converged or (priors is None and not self.layout.penalties):
            return gee
        mode = self._with_dropout_doubts(posterior_mode(self.layout, solution, gee, priors))
        return replace(mode, extras=mode.extras | {"gee_point": solution.point})

    def _pilot(self) -> Estimate:
        pilot = self.empirical_estimate(self.priors.softened(1.0), None)
        if not pilot.converged:
            raise EstimationError(
                f"There is no empirical-likelihood posterior to sample, since {pilot.reason}."
            )
        return pilot

    def _build(self, graph: Graph) -> None:
        add_empirical_likelihood(graph, self.equations_at(graph.pilot).equations)
