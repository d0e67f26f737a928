"""The independent subjects of a fit, and how far each one moves the estimates.

A sum of residuals at the estimates varies less than it would at the true parameters. To first
order its term for subject i is h_i - A' I^-1 U_i, where h_i is that subject's own sum, A the
derivative of the expected total, I the information and U_i the subject's score.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeslong._messages import listing, plural
from bayeslong._typing import Array, Indices
from bayeslong.errors import DataError, EstimationError, OptionError
from bayeslong.gof.marginal.expectations import MarginalLaw
from bayeslong.gof.marginal.scores import POINTS, by_laplace, by_quadrature
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.sandwich import cluster_totals
from bayeslong.models.marginal.results import MarginalFit
from bayeslong.random_effects.model import MixedModel

#: Responses drawn from a fit, and the sum of the subjects' I^-1 U_i for them.
Replica = tuple[Array, Array]

#: Their number. The noise of their mean adds one part in this many to a statistic's variance.
_REPLICAS = 50
#: Up to this many Newton steps bring a mixed model this near, in squared standard errors, to the
#: maximum by quadrature. The first-order expansion covers the rest.
_MOST_STEPS, _NEAR = 10, 1.0
#: A test needs this many more subjects than parameters.
_SPARE_SUBJECTS = 10
#: Directions with less than this share of the largest information are left as they are.
_FLAT = 1e-10


@dataclass(frozen=True)
class Influence:
    """Each subject's I^-1 U_i, as a row of `changes`, in the free coordinates of `law`.

    Their sum is zero at the maximum of the likelihood. At other estimates, such as REML's or those
    of a penalised spline, it is the Newton step towards that maximum.

    Attributes
    ----------
    subjects, weights
        The subject of each fitted row, and what multiplies its residual.
    repeats
        How many identical subjects each one stands for.
    dropout_scores
        An orthonormal basis of the subjects' scores in a model of dropout, if there is one.
    replicas
        They measure the bias of the scores, where those are Laplace's approximation.
    """

    law: MarginalLaw
    subjects: Indices
    weights: Array
    changes: Array
    repeats: Array
    dropout_scores: Array | None = None
    replicas: Sequence[Replica] = ()

    def total(self, residual_sums: Callable[[Array], Array], slopes: Array) -> Array:
        """The sum of the subjects' terms, from that of h as a function of y. `slopes` is A'."""
        total = residual_sums(self.law.model.y) - slopes @ self.changes.sum(axis=0)
        biases = [residual_sums(y) - slopes @ step for y, step in self.replicas]
        return total - np.mean(biases, axis=0) if biases else total

    @property
    def size(self) -> float:
        """The number of subjects."""
        return float(self.repeats.sum())

    @property
    def inflation(self) -> float:
        """Makes up for the variance that fitting takes from the terms, as n / (n - p) does."""
        parts = self.law.model.layout.parts
        coefficients = sum(len(parts[x].names) for x in ("mean", "threshold") if x in parts)
        return self.size / (self.size - coefficients)


def _solved(scores: Array, information: Array) -> Array:
    scales = np.sqrt(np.abs(information.diagonal())) + np.finfo(float).tiny
    if not np.isfinite(information).all() or not np.isfinite(scores).all():
        raise EstimationError("The information is not finite at this fit. Simplify the model.")
    inverse = np.linalg.pinv(information / scales / scales[:, None], _FLAT, hermitian=True)
    return (scores / scales) @ inverse / scales


def _near_maximum(law: MarginalLaw) -> tuple[MarginalLaw, Array]:
    """`law`, moved until the bias of Laplace's approximation is small, and the changes there."""
    for _ in range(_MOST_STEPS):
        scores, information = by_quadrature(law)
        changes = _solved(scores, information)
        step = changes.sum(axis=0)
        if law.model.layout.penalties or step @ scores.sum(axis=0) < _NEAR:
            return law, changes
        law = replace(law, point=law.point + step @ np.eye(len(law.point))[law.free])
    raise EstimationError("Quadrature finds no maximum near this fit. Simplify the group terms.")


def _replicas(law: MarginalLaw, estimate: Estimate, information: Array) -> list[Replica]:
    """Responses drawn from the fit, each with the Newton step of Laplace's approximation."""
    model, rng = law.model, np.random.default_rng(0)
    if model.single_trials or model.categories is not None or model.rows.weights is not None:
        raise OptionError(
            "With nested factors or many effects this test rests on Laplace's approximation, whose "
            "bias it cannot remove for binary, ordinal or weighted responses. Add s(x) or a power, "
            "and compare the fits by bl.anova."
        )
    responses = [model.draw_responses(estimate, model.rows, rng) for _ in range(_REPLICAS)]
    scores = np.array([model.with_response(y).objective()(law.point).gradient for y in responses])
    return list(zip(responses, _solved(scores[:, law.free], information), strict=True))


def _of_mixed(law: MarginalLaw, estimate: Estimate, weights: Array) -> Influence:
    """The bias of Laplace's approximation would pass for a lack of fit, so it is removed."""
    model, design = law.model, law.model.rows.random_design
    if (subjects := model.rows.subjects) is None:
        raise OptionError(
            f"This test needs independent subjects, but the factors {listing(model.rows.levels)} "
            "are crossed. To test the mean, add s(x) or a power and compare the fits by bl.anova."
        )
    exact, replicas = model.is_linear or not design.width, []
    if not exact and len(design.factors) == 1 and design.width in POINTS:
        law, changes = _near_maximum(law)
    else:
        scores, information = by_laplace(law)
        changes = _solved(scores, information)
        replicas = [] if exact else _replicas(law, estimate, information)
    return Influence(law, subjects, weights, changes, np.ones(len(changes)), replicas=replicas)


def _of_glm(law: MarginalLaw, clusters: Indices | None, weights: Array) -> Influence:
    objective = law.model.arrays().rowwise(law.model.likelihood)
    information = objective(law.point).curvature()[np.ix_(law.free, law.free)]
    changes = _solved(objective.scores(law.point)[:, law.free] * weights[:, None], information)
    if clusters is None:
        return Influence(law, np.arange(len(weights)), weights, changes, weights)
    changes = cluster_totals(changes, clusters)
    return Influence(law, clusters, weights, changes, np.ones(len(changes)))


def _of_gee(fit: MarginalFit) -> Influence:
    model, solution = fit.model, fit.model.equations_at(fit.estimate)
    equations, unsorted = solution.equations, np.argsort(model.panel.order)
    weights, changes = equations.row_weights, solution.sandwich().influence()
    if not np.isfinite(changes).all():
        raise EstimationError("The splines have more knots than the data can fix. Use fewer.")
    if equations.dropout_weights is not None:
        weights = weights[equations.dropout_weights > 0]
    law = MarginalLaw(model, solution.point, np.ones(len(solution.point), bool))
    rows = model.panel.codes[unsorted], weights[unsorted]
    return Influence(law, *rows, changes, np.ones(len(changes)), equations.dropout_scores)


def influence_of(fit: Any) -> Influence:
    """The subjects of the fit of a `GLM`, a `GLMM` or a marginal model."""
    model, estimate = fit.model, fit.estimate
    if isinstance(fit, MarginalFit):
        influence = _of_gee(fit)
    else:
        law = MarginalLaw.of(model, estimate)
        weights = np.ones(model.nobs) if model.rows.weights is None else model.rows.weights
        if isinstance(model, MixedModel):
            influence = _of_mixed(law, estimate, weights)
        else:
            influence = _of_glm(law, estimate.private.get("clusters"), weights)
    if influence.size < (needed := influence.changes.shape[1] + _SPARE_SUBJECTS):
        raise DataError(
            f"This test takes its variance from the independent subjects, and needs {needed} for "
            f"this model, but the data have {plural(int(influence.size), 'subject')}. Compare the "
            "model with a larger one by bl.anova."
        )
    return influence
