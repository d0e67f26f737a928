"""What SCAD penalises in a marginal model (Nadarajah 2016, chapter 4).

Each class here is a `bayeslong.core.nesting.SCADProblem`, which documents the members.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import null_space

from bayeslong._typing import Array
from bayeslong.engine.newton import Evaluation
from bayeslong.errors import EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.wald import quadratic_form
from bayeslong.models.marginal.empirical import EmpiricalObjective
from bayeslong.models.marginal.profile import RatioSurface
from bayeslong.models.marginal.scoring import EvaluatedEquations

if TYPE_CHECKING:
    from bayeslong.models.marginal.model import MarginalModel

METHODS = {
    "gee": "GEE",
    "el": "empirical likelihood",
    "adjusted": "adjusted empirical likelihood",
}

#: Fisher scoring converges only linearly, so a refit is allowed many steps.
_MAX_ITERATIONS = 200
#: A refit has converged once the square of its step, in standard errors, is below this.
_CONVERGED_DECREMENT = 1e-14
#: The longest step of a refit, in standard errors, since it has no objective to search along.
_MAX_STEP = 3.0


class MarginalSCAD(ABC):
    """The full model's GEE solution, whose working correlation and scale then stay fixed."""

    has_value: bool

    def __init__(self, model: "MarginalModel", method: str) -> None:
        self.model, self.method, self.title = model, method, METHODS[method]

    @cached_property
    def _solution(self) -> tuple[EvaluatedEquations, Estimate]:
        return self.model.solve_equations(None, "selection by SCAD")

    @property
    def state(self) -> EvaluatedEquations:
        return self._solution[0]

    @property
    def estimate(self) -> Estimate:
        return self._solution[1]

    @property
    def point(self) -> Array:
        return self.state.point

    @cached_property
    def root(self) -> Array:
        return self.state.sandwich().root()

    @abstractmethod
    def objective(self, point: Array) -> Evaluation: ...

    @abstractmethod
    def statistic(self, dropped: list[int]) -> float: ...

    @abstractmethod
    def refit(self, dropped: list[int], start: Array) -> Array: ...


class GEESCAD(MarginalSCAD):
    """Penalised estimating equations, with the robust Wald statistic of the dropped terms."""

    has_value = False

    def objective(self, point: Array) -> Evaluation:
        state, equations = self.state, self.state.equations
        row_terms = equations.row_terms(point)

        def information() -> Array:
            return equations.information(row_terms[0], state.inverse) / state.scale

        score = equations.scores(row_terms, state.inverse).sum(axis=0)
        return Evaluation(0.0, score / state.scale, information)

    def statistic(self, dropped: list[int]) -> float:
        contrast = self.model.layout.transform[dropped]
        return quadratic_form(contrast @ self.point, contrast @ self.root)[0]

    def refit(self, dropped: list[int], start: Array) -> Array:
        transform = self.model.layout.transform
        contrast = transform[dropped] / np.linalg.norm(transform[dropped], axis=1, keepdims=True)
        free, point = null_space(contrast) if dropped else np.eye(len(start)), start
        for _ in range(_MAX_ITERATIONS):
            evaluation = self.objective(point)
            score = evaluation.gradient @ free
            step = np.linalg.solve(free.T @ evaluation.curvature() @ free, score)
            if (decrement := score @ step) < _CONVERGED_DECREMENT:
                return transform @ point
            point = point + free @ step / max(float(decrement) ** 0.5 / _MAX_STEP, 1.0)
        raise EstimationError("The refit of the chosen terms did not converge. Try method='el'.")


class EmpiricalSCAD(MarginalSCAD):
    """Penalised empirical likelihood, with the likelihood ratio of the dropped terms."""

    has_value = True

    def objective(self, point: Array) -> Evaluation:
        state = self.state
        return EmpiricalObjective(state.equations, state.inverse, self.method == "adjusted")(point)

    @cached_property
    def _profile(self) -> RatioSurface:
        # The adjusted statistic is bounded, and so would favour the empty model.
        plain = EmpiricalObjective(self.state.equations, self.state.inverse)
        return RatioSurface(plain, self.point, self.model.layout.transform)

    def statistic(self, dropped: list[int]) -> float:
        return self._profile.test(dropped, np.zeros(len(dropped)))[0]

    def refit(self, dropped: list[int], start: Array) -> Array:
        return self._profile.test(dropped, np.zeros(len(dropped)))[1]
