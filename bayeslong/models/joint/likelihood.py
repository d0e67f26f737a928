"""The joint model's log-likelihood in working coordinates, and how it is maximised."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayeslong._typing import Array
from bayeslong.core.estimation import Solver
from bayeslong.core.layout import Layout
from bayeslong.covariance.density import linked_score
from bayeslong.covariance.factors import SubjectCovariances
from bayeslong.covariance.information import expected_information
from bayeslong.engine.newton import Evaluation, Objective, maximize
from bayeslong.errors import EstimationError
from bayeslong.families.likelihood import Likelihood
from bayeslong.inference.sandwich import cluster_totals
from bayeslong.models.joint.visits import Visits

#: Fisher scoring converges only linearly, so it is allowed more iterations than Newton's method.
MAX_ITERATIONS = 500
#: The longest step in any log-variance.
_MAX_LOG_VARIANCE_STEP = 3.0
#: The longest step in any phi. A longer one can leap over sin(phi) = 0, to another local maximum.
_MAX_PHI_STEP = 0.4
#: BFGS takes over from Fisher scoring once the Newton decrement is under this much for each row.
_BFGS_DECREMENT = 0.02
#: A residual variance under this fraction of the mean square is rounding error.
_EXACT_FIT = 1e-20


@dataclass(frozen=True)
class JointLikelihood:
    """The likelihood of the responses `y`, which are sorted by subject and time.

    The matrices x, z and w are those of the mean, the log-variance and phi.
    """

    structure: str
    gaussian: Likelihood
    layout: Layout
    rows: Visits
    y: Array

    def predictors(self, point: Array) -> list[Array]:
        """The mean's predictor and the log-variance of each row, and phi of each pair."""
        parts = zip(self.rows.working, self.layout.split(point).values(), strict=True)
        return [matrix @ coefficients + offset for (matrix, offset), coefficients in parts]

    def objective(self) -> Objective:
        """The log-likelihood, with the expected information as its curvature."""
        panel, (x, z, w) = self.rows.panel, (matrix for matrix, _ in self.rows.working)
        score, runs = linked_score(self.structure, self.gaussian.link.name), list(panel.runs())

        def evaluate(point: Array) -> Evaluation:
            eta, log_variance, phi = self.predictors(point)
            value, gradient = 0.0, np.zeros(len(point))
            for rows, pairs, starts in runs:
                term, by_eta, by_log_variance, by_phi = score(
                    self.y[rows], eta[rows], log_variance[rows], phi[pairs], starts
                )
                value += float(term)
                with np.errstate(all="ignore"):
                    gradient += np.concatenate(
                        [by_eta @ x[rows], by_log_variance @ z[rows], by_phi @ w[pairs]]
                    )

            def information() -> Array:
                (dmu_deta,) = self.gaussian.inverse_link.derivatives([("mean",)], mean=eta)
                covariances = SubjectCovariances(self.structure, panel, log_variance, phi)
                return expected_information(covariances, x * dmu_deta[:, None], z, w)

            return Evaluation(value, gradient, information)

        return evaluate

    def mean_information(self, point: Array) -> Array:
        """The expected information of the mean's coefficients alone."""
        (eta, log_variance, phi), (x, _) = self.predictors(point), self.rows.working[0]
        (dmu_deta,) = self.gaussian.inverse_link.derivatives([("mean",)], mean=eta)
        covariances = SubjectCovariances(self.structure, self.rows.panel, log_variance, phi)
        return expected_information(
            covariances, x * dmu_deta[:, None], np.empty((len(eta), 0)), np.empty((len(phi), 0))
        )

    def subject_scores(self, point: Array) -> Array:
        """The gradient of each subject's log-likelihood."""
        panel, score = self.rows.panel, linked_score(self.structure, self.gaussian.link.name)
        _, *derivatives = score(self.y, *self.predictors(point), panel.starts)
        x, z, w = (
            matrix * derivative[:, None]
            for (matrix, _), derivative in zip(self.rows.working, derivatives, strict=True)
        )
        of_pairs = cluster_totals(w, panel.codes[panel.pairs[0]], len(panel.sizes))
        return np.hstack([panel.totals(x), panel.totals(z), of_pairs])

    def solver(self) -> Solver:
        """Fisher scoring in short steps, finished by BFGS."""
        _, (z, _), (w, _) = self.rows.working

        def step_size(step: Array) -> float:
            _, variance, phi = self.layout.split(step).values()
            return max(
                np.abs(z @ variance).max() / _MAX_LOG_VARIANCE_STEP,
                np.abs(w @ phi).max() / _MAX_PHI_STEP,
            )

        return partial(
            maximize,
            secant_below=_BFGS_DECREMENT * len(z),
            step_size=step_size,
            max_iterations=MAX_ITERATIONS,
        )

    def start(self, response_label: str) -> Array:
        """Independence, and a constant variance about the least-squares mean."""
        point = self.layout.centre.copy()
        if self.gaussian.link.name != "identity":
            return point
        (x, mean_offset), (z, variance_offset), _ = self.rows.working
        parts, slices = self.layout.parts, self.layout.slices
        # The free working columns are orthogonal with a mean square of one, so these are
        # least-squares coefficients.
        y, free = self.y - mean_offset, parts["mean"].free
        point[free] = (y @ x)[free] / len(y)
        variance = np.mean((y - x @ point[slices["mean"]]) ** 2)
        if variance <= _EXACT_FIT * np.mean(y**2):
            raise EstimationError(
                f"The mean formula fits {response_label!r} exactly, so its variance has "
                "no estimate. Remove terms, or any that is computed from the response."
            )
        free = parts["variance"].free
        log_variance = np.broadcast_to(np.log(variance) - variance_offset, len(y))
        point[slices["variance"]][free] = (log_variance @ z)[free] / len(y)
        return point
