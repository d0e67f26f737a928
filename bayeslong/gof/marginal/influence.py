"""The independent subjects of a fit, and how far each one moves the estimates.

A sum of residuals at the estimates varies less than it would at the true parameters. To first
order its term for subject i is h_i - A' I^-1 U_i, where h_i is that subject's own sum, A the
derivative of the expected total, I the information and U_i the subject's score.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayeslong._messages import listing, plural
from bayeslong._typing import Array, Indices
from bayeslong.errors import DataError, EstimationError, OptionError
from bayeslong.gof.marginal.expectations import MarginalLaw, central_differences
from bayeslong.inference.sandwich import cluster_totals
from bayeslong.models.marginal.results import MarginalFit
from bayeslong.random_effects.groups import is_nested
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.optimization import observed_information
from bayeslong.random_effects.quadrature import nodes

#: The least quadrature for the scores of one scalar effect, since Laplace's are biased.
_POINTS = 11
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
    """

    law: MarginalLaw
    subjects: Indices
    weights: Array
    changes: Array
    repeats: Array
    dropout_scores: Array | None = None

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


def outermost_levels(model: MixedModel) -> Indices | None:
    """Each row's level of the factor that holds all the others; None if factors are crossed."""
    codes = [x for x, _ in model.rows.levels.values()] or [np.arange(model.nobs)]
    return next((x for x in codes if all(is_nested(inner, x) for inner in codes)), None)


def _solved(scores: Array, information: Array) -> Array:
    scales = np.sqrt(np.abs(information.diagonal())) + np.finfo(float).tiny
    if not np.isfinite(information).all() or not np.isfinite(scores).all():
        raise EstimationError("The information is not finite at this fit. Simplify the model.")
    inverse = np.linalg.pinv(information / scales / scales[:, None], _FLAT, hermitian=True)
    return (scores / scales) @ inverse / scales


def _log_likelihoods(marginal: MarginalLikelihood, subjects: Indices, point: Array) -> Array:
    """Each subject's term of `marginal`."""
    if (mode := marginal.mode(point)) is None:
        return np.full(subjects.max() + 1, np.nan)
    owners = np.empty(len(mode.u), np.intp)
    owners[marginal.random_design.index] = subjects[:, None]
    factor = mode.precision.sparse
    pivots = np.r_[factor.diagonal, factor.pattern.square(factor.values).diagonal()]
    by_effect = mode.u**2 / 2 + np.log(pivots)
    values = np.bincount(subjects, mode.logp) - np.bincount(owners, by_effect, subjects.max() + 1)
    if marginal.quadrature > 1:
        rule = nodes(mode, marginal.density.logp, marginal.quadrature)
        values += np.log(sum(node.mass for node in rule))
    return values


def _of_mixed(law: MarginalLaw, points: int, weights: Array) -> Influence:
    model, design = law.model, law.model.rows.random_design
    if (subjects := outermost_levels(model)) is None:
        raise OptionError(
            f"This test needs independent subjects, but the factors {listing(model.rows.levels)} "
            "are crossed. To test the mean, add s(x) or a power and compare the fits by bl.anova."
        )
    points = max(points, _POINTS) if design.width == 1 else 1
    marginal = MarginalLikelihood(model.likelihood, model.arrays(), design, quadrature=points)
    if not marginal(law.point).finite:
        raise EstimationError("The likelihood is not finite at this fit. Simplify the model.")
    by_rows = marginal.offset_gradient[: model.nobs, None] * model.rows.working["mean"]
    terms = partial(_log_likelihoods, marginal, subjects)
    others = central_differences(terms, law.point, law.other_steps)
    scores = np.column_stack([cluster_totals(by_rows, subjects), *others])
    information = observed_information(marginal, law.point, 1)[np.ix_(law.free, law.free)]
    return Influence(law, subjects, weights, _solved(scores, information), np.ones(len(scores)))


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


def require_classical(fit: Any, test: str) -> None:
    """Refuse estimates that are too far from the classical ones for `test` to be valid."""
    fit.require_converged(test)
    if fit.model.fit_priors is not None:
        raise OptionError(
            f"{test} would mistake the pull of the priors for a lack of fit. Build the model with "
            "priors=None."
        )
    if fit.estimate.options.get("method") == "pql":
        raise OptionError(f"{test} would mistake PQL's bias for a lack of fit. Use method='ml'.")


def influence_of(fit: Any) -> Influence:
    """The subjects of the fit of a `GLM`, a `GLMM` or a marginal model."""
    model, estimate = fit.model, fit.estimate
    if isinstance(fit, MarginalFit):
        influence = _of_gee(fit)
    else:
        law = MarginalLaw.of(model, estimate)
        weights = np.ones(model.nobs) if model.rows.weights is None else model.rows.weights
        if isinstance(model, MixedModel):
            influence = _of_mixed(law, estimate.options.get("quadrature", 1), weights)
        else:
            influence = _of_glm(law, estimate.private.get("clusters"), weights)
    if influence.size < (needed := influence.changes.shape[1] + _SPARE_SUBJECTS):
        raise DataError(
            f"This test takes its variance from the independent subjects, and needs {needed} for "
            f"this model, but the data have {plural(int(influence.size), 'subject')}. Compare the "
            "model with a larger one by bl.anova."
        )
    return influence
