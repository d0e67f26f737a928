"""The likelihood-ratio, score, Wald and F statistics of two nested models."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy
from scipy import special

from bayeslong._checks import listing
from bayeslong._typing import Array
from bayeslong.core import estimation
from bayeslong.engine.linalg import inverse_root, made_positive
from bayeslong.engine.newton import Evaluation, differenced_curvature, restricted, ridge
from bayeslong.errors import EstimationError, OptionError
from bayeslong.gof.score.efficient import Efficient, Unidentified, parts_on_boundary
from bayeslong.models.glm import GLM
from bayeslong.models.glmm import GLMM
from bayeslong.models.logconcave import LogConcaveGLM
from bayeslong.models.logconcave.inference import ratio_doubts
from bayeslong.models.marginal.model import MarginalModel
from bayeslong.models.marginal.small_sample import sandwich_doubts
from bayeslong.nested import boundary
from bayeslong.nested.candidate import Candidate
from bayeslong.nested.nesting import Nesting, Plane
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood

_SMOOTH = (
    "A penalised spline is counted by its effective degrees of freedom, so the p-value is "
    "approximate."
)
_UNDEFINED = (
    "The slopes of the added {} part have no meaning under the null hypothesis, so the reference "
    "distribution is approximate. Use test='score', or pass replicates=999 for a bootstrap."
)


@dataclass
class Statistic:
    """A statistic, and the distribution that it has under the null hypothesis.

    That is chi-square on `df`, or F if there is a `df_resid`. If some parameters are bounded,
    it is a mixture with `weights`, the last of which goes with `df`. `doubts` are notes to warn of.
    """

    value: float
    df: float
    weights: Array = field(default_factory=lambda: np.ones(1))
    df_resid: float | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def mixture(self) -> dict[float, float]:
        """The weight of each chi-square, by its degrees of freedom."""
        return {self.df - k: float(w) for k, w in reversed(list(enumerate(self.weights[::-1])))}

    @property
    def pvalue(self) -> float:
        if self.df_resid is not None:
            return float(scipy.stats.f.sf(self.value / self.df, self.df, self.df_resid))
        return boundary.mixture_pvalue(self.value, list(self.mixture), self.weights)


def _planes(nesting: Nesting, test: str) -> dict[str, Plane]:
    if nesting.planes is None or nesting.variances or nesting.covariances:
        cause = "their random effects" if nesting.planes else "more than their coefficients"
        raise OptionError(
            f"These models differ in {cause}, so the {test} test does not apply. Use test='lr'."
        )
    return nesting.planes


def _width(model: Any, part: str) -> int:
    return len(model.designs[part].names)


def _boundary_weights(smaller: Candidate, larger: Candidate, nesting: Nesting) -> Array:
    bounded, information = len(nesting.new_parts) + nesting.variances, None
    if bounded == 2 and isinstance(larger.model, GLM):
        ones = np.ones((len(smaller.model.y), 1))
        try:
            scores = smaller.scores(nesting.new_parts)
            information = scores.test(dict.fromkeys(nesting.new_parts, ones)).variance
        except EstimationError:
            information = None
    return boundary.mixture_weights(bounded, information)


def _test_df(fit: Any) -> float:
    """The parameters, with splines counted by tr(2F - F^2), as tests need (Wood 2013)."""
    estimate, layout = fit.estimate, fit.model.layout
    if not layout.penalties or "information" not in estimate.errors:
        return estimate.df
    root = layout.working(estimate.root[: len(layout.names)])
    shrunk = root @ root.T * estimation.penalty_diagonal(layout, estimate)
    return estimate.df + max(float(np.trace(shrunk) - np.sum(shrunk * shrunk.T)), 0.0)


def _named_df(fit: Any, names: list[str]) -> float:
    """How many `names` there are, with any curve among them counted by its effective number."""
    curves = [x for x in fit.estimate.extras["smooths"].values() if set(x["names"]) <= set(names)]
    return max(len(names) + sum(x["edf"] - len(x["names"]) for x in curves), 1)


def likelihood_ratio(smaller: Candidate, larger: Candidate, nesting: Nesting) -> Statistic:
    """Twice the gain in log-likelihood."""
    fits = smaller.fit, larger.fit
    gain = 2 * (fits[1].llf - fits[0].llf)
    slopes = {part: len(larger.model.designs[part].free) for part in nesting.new_parts}
    df: float = nesting.free + sum(slopes.values()) + nesting.variances + nesting.covariances
    penalised = any(fit.edf != round(fit.edf) for fit in fits)
    if nesting.names:
        df = _named_df(fits[1], nesting.names)
    elif nesting.planes is None or nesting.directions > nesting.free:
        df = max(_test_df(fits[1]) - _test_df(fits[0]), df, 1)
    # A gain within the optimiser's tolerance is none, which matters for a boundary's p-value.
    value = gain if gain > 1e-9 + 1e-13 * abs(fits[0].llf) else 0.0
    value = gain if nesting.caveat and gain < 0 else value
    found = Statistic(value, df, _boundary_weights(smaller, larger, nesting))
    found.notes += [_SMOOTH] * penalised
    found.doubts += [nesting.caveat] * bool(nesting.caveat)
    found.doubts += [_UNDEFINED.format(x) for x in nesting.new_parts if _width(larger.model, x) > 1]
    if isinstance(larger.model, LogConcaveGLM):
        found.doubts += ratio_doubts(larger.model, fits[1].estimate, value, df)
    points = {fit.estimate.options.get("quadrature") for fit in fits} - {None}
    if len(points) > 1 and not larger.model.is_linear:
        found.doubts.append(
            "The fits use different numbers of quadrature points, so the statistic includes the "
            "gap between two approximations. Give both the same quadrature."
        )
    if nesting.variances and len(found.weights) > 2:
        found.notes.append("With several parameters on a boundary, the mixture is approximate.")
    if nesting.variances and 0.05 < found.pvalue < 0.1:
        found.doubts.append(
            "With few groups or little data in each, the test of a variance rejects too seldom, so "
            "this p-value may be too large. Pass replicates=999 for a bootstrap."
        )
    if gain < -1e-3 and not (penalised or nesting.caveat):
        found.doubts.append(
            f"The larger model's log-likelihood is {-gain / 2:.3g} below the smaller's, so its fit "
            "is not the maximum, or the two were approximated differently. Do not rely on it."
        )
    return found


def empirical_ratio(smaller: Candidate, larger: Candidate, nesting: Nesting) -> Statistic:
    """The larger fit's empirical-likelihood ratio, for the coefficients that the smaller lacks."""
    plane, layout = _whole(nesting, larger.model, "likelihood-ratio"), larger.model.layout
    names = [name for name in layout.names if name not in smaller.model.layout.names]
    rows = layout.transform[[layout.names.index(name) for name in names]]
    moved = rows @ np.column_stack([plane.within, plane.shift])
    if len(names) != nesting.directions or np.linalg.norm(moved) > 1e-8 * np.linalg.norm(rows):
        raise OptionError(
            "The empirical-likelihood ratio tests that some coefficients of the larger model are "
            "zero, and the smaller is not of that form. Use test='wald'."
        )
    test = larger.fit.test(names)
    return Statistic(test.statistic, len(names), notes=test.notes)


def f_ratio(smaller: Candidate, larger: Candidate, nesting: Nesting) -> Statistic:
    """The drop in the residual sum of squares, over the larger model's residual variance."""
    ratio, residual = likelihood_ratio(smaller, larger, nesting), larger.fit.df_resid
    value = float(np.expm1(ratio.value / larger.model.observations)) * residual
    return Statistic(value, ratio.df, df_resid=residual, notes=ratio.notes)


def _glm_score(smaller: Candidate, larger: Candidate, nesting: Nesting) -> Statistic:
    rows, planes = larger.model.rows, _planes(nesting, "score")
    columns = {part: rows.working[part] @ x.added for part, x in planes.items() if x.added.size}
    # A constant d or omega can only rise, and comes last. With covariates the test is two-sided.
    bounded = [part for part in nesting.new_parts if _width(larger.model, part) == 1]
    for part in sorted(nesting.new_parts, key=bounded.__contains__):
        size = np.exp(rows.offsets[part] + np.zeros(len(larger.model.y)))[:, None]
        free = rows.working[part][:, larger.model.designs[part].free]
        columns[part] = size if part in bounded else size * free
    back = np.argsort(np.arange(len(larger.model.y))[nesting.order])
    found = smaller.scores(nesting.new_parts).test({part: x[back] for part, x in columns.items()})
    information = boundary.given_the_rest(found, 2).variance if len(bounded) == 2 else None
    weights = boundary.mixture_weights(len(bounded), information)
    return Statistic(boundary.one_sided(found, len(bounded)), len(found.score), weights)


def _whole(nesting: Nesting, larger: Any, test: str) -> Plane:
    """The planes of all parts as one, over all the larger model's working coefficients."""
    planes, layout = _planes(nesting, test), larger.layout
    size, pieces = len(layout.names), []
    for part, plane in planes.items():
        place = np.eye(size)[:, layout.slices.get(part, slice(None))]
        pieces.append(
            [place @ x for x in (plane.within, plane.shift, plane.added, plane.contrast.T)]
        )
    within, shifts, added, contrasts = zip(*pieces, strict=True)
    return Plane(
        np.hstack(within),
        np.sum(shifts, axis=0),
        np.hstack(added),
        np.hstack(contrasts).T,
        nesting.free,
    )


def _mixed_evaluation(fit: Any, larger: Any, point: Array, basis: Array) -> Evaluation:
    """A mixed model's likelihood along `basis` from `point`, with the variances those of `fit`.

    Taking them as known can only make the test conservative. For a linear mixed model it is exact.
    """
    estimate = fit.estimate
    if estimate.options["method"] != "ml":
        raise OptionError(
            f"The score test needs the maximum of the likelihood, not method="
            f"{estimate.options['method']!r}. Refit with method='ml', or use test='wald'."
        )
    # The smaller model's effects with the larger's predictors, since each may order them its way.
    integral = MarginalLikelihood(
        larger.likelihood,
        larger.arrays(),
        fit.model.rows.random_design,
        quadrature=estimate.options["quadrature"],
    )
    loadings = estimate.extras["loadings"]
    directions = np.vstack([basis, np.zeros((len(loadings), basis.shape[1]))])
    objective, origin = restricted(integral, np.r_[point, loadings], directions), basis[0] * 0
    there = objective(origin)
    steps = 1e-3 / np.sqrt(np.abs(there.curvature().diagonal()) + 1e-300)
    curvature = differenced_curvature(lambda z: objective(z).gradient, origin, steps)
    if np.isfinite(curvature).all() and inverse_root(curvature) is None:
        curvature = made_positive(curvature)  # far from the truth, as for a strong effect
    return Evaluation(there.value, there.gradient, lambda: curvature)


def score(smaller: Candidate, larger: Candidate, nesting: Nesting) -> Statistic:
    """The larger model's efficient score at the smaller's estimate, which alone is needed."""
    if isinstance(larger.model, GLM):
        return _glm_score(smaller, larger, nesting)
    plane, layout = _whole(nesting, larger.model, "score"), smaller.model.layout
    estimate, tested = smaller.fit.estimate, plane.added.shape[1]
    own = layout.working(estimate.finite[: len(layout.names)])
    point, free = plane.within @ own + plane.shift, np.ones(len(own), bool)
    if mixed := isinstance(larger.model, GLMM):
        planes, held = _planes(nesting, "score"), parts_on_boundary(smaller.model, estimate)
        if nesting.new_parts or any(planes[part].added.size for part in held):
            raise OptionError(
                "A GLMM has no score test of a dispersion or a zero part that the null fit lacks. "
                "Use test='lr'."
            )
        if not np.array_equal(smaller.model.y, larger.model.y):
            raise OptionError("This test needs both models' rows in one order. Use test='lr'.")
        held += [part for part, x in planes.items() if part == "dispersion" and not x.added.size]
        for part in held:
            free[layout.slices[part]] = False
    basis = np.hstack([plane.within[:, free], plane.added])
    if mixed:
        there = _mixed_evaluation(smaller.fit, larger.model, point, basis)
    else:
        there = restricted(larger.model.objective(), point, basis)(np.zeros(basis.shape[1]))
    weights = np.r_[estimation.penalty_diagonal(layout, estimate)[free], np.zeros(tested)]
    there += ridge(np.r_[own[free], np.zeros(tested)], weights)
    return Statistic(Efficient.of(there.gradient, there.curvature(), tested).chi2, tested)


def _observed_root(fit: Any) -> Array:
    """A root of a GLM's covariance in working coordinates, from the observed information."""
    layout, estimate = fit.model.layout, fit.estimate
    curvature = fit.model.objective()(layout.working(estimate.finite)).curvature()
    curvature = curvature + np.diag(estimation.penalty_diagonal(layout, estimate))
    inside = np.ones(len(curvature), bool)
    for part in parts_on_boundary(fit.model, estimate):
        inside[layout.slices[part]] = False
    root = inverse_root(curvature[np.ix_(inside, inside)])
    if root is None:
        raise EstimationError("The observed information is singular. Use test='lr'.")
    return np.eye(len(inside))[:, inside] @ root


def _wald_df(smaller: Any, fit: Any, nesting: Nesting) -> float:
    """The free directions, and the effective degrees of freedom of penalised curves."""
    if nesting.directions == nesting.free:
        return nesting.free
    df, smooths = nesting.free, fit.estimate.extras["smooths"]
    for label, (_, block) in fit.model.layout.curves.items():
        if label not in smaller.layout.penalties:
            df += smooths[label]["edf"] - len(block.columns) + len(block.penalised)
    return max(df, 1)


def wald(
    smaller: Candidate, larger: Candidate, nesting: Nesting, information: str | None = None
) -> Statistic:
    """The larger estimate's distance from the smaller model, by its own covariance."""
    if nesting.names:
        return Statistic(
            larger.fit.test(nesting.names).statistic, _named_df(larger.fit, nesting.names)
        )
    plane, fit, layout = _whole(nesting, larger.model, "Wald"), larger.fit, larger.model.layout
    estimate, size = fit.estimate, len(layout.names)
    edge = np.isin(layout.names, estimate.boundary)
    if np.abs(plane.contrast @ layout.working(np.eye(size))[:, edge]).max(initial=0.0) > 1e-9:
        raise EstimationError(
            f"{listing(estimate.boundary)} is on the boundary and has no standard error, so there "
            "is no Wald test. Use test='lr' or test='score'."
        )
    root, df_resid = layout.working(estimate.root[:size]), estimate.df_resid
    if information == "observed":
        root, df_resid = _observed_root(fit), None
    elif isinstance(larger.model, GLM) and df_resid and _is_gaussian(larger.model):
        # With Pearson's variance in place of the maximum-likelihood one, it would be the F test.
        root, df_resid = root * np.sqrt(df_resid / larger.model.observations), None
    point = layout.working(estimate.finite[:size])
    gaps, rows = [plane.contrast @ (point - plane.shift)], [plane.contrast @ root]
    for part in nesting.new_parts:
        if _width(larger.model, part) > 1:
            raise OptionError(
                f"The slopes of the added {part} part have no meaning under the null hypothesis, "
                "so the Wald test does not apply. Use test='score'."
            )
        if not edge[place := layout.slices[part]].any():
            # The distance of d or omega from zero, in units of its logarithm or logit.
            gaps.append(
                1 / special.expit(-estimate.values[place]) if part == "zero" else np.ones(1)
            )
            rows.append(layout.transform[place] @ root)
    spread = np.vstack(rows)
    sizes = np.linalg.norm(spread, axis=1)
    if not (sizes > 0).all() or np.linalg.matrix_rank(spread / sizes[:, None], 1e-10) < len(sizes):
        raise Unidentified(
            "The covariance of the tested parameters is singular, so there is no Wald test. Test "
            "fewer of them."
        )
    z = np.linalg.lstsq(spread / sizes[:, None], np.concatenate(gaps) / sizes, rcond=None)[0]
    df = _wald_df(smaller.model, fit, nesting) + len(nesting.new_parts)
    notes = [_SMOOTH] * (nesting.directions > nesting.free)
    weights = _boundary_weights(smaller, larger, nesting)
    found = Statistic(float(z @ z), df, weights, df_resid, notes)
    if isinstance(larger.model, MarginalModel):
        null = plane.contrast @ plane.shift
        found.doubts += sandwich_doubts(larger.model, estimate, plane.contrast, null, found.value)
    if nesting.new_parts and 0.05 <= found.pvalue < 0.25:
        found.doubts.append(
            "On a boundary the Wald test rejects too seldom, so this p-value may be too large. Use "
            "test='lr' or test='score'."
        )
    return found


def _is_gaussian(model: Any) -> bool:
    return model.likelihood.family.normal


def has_f_test(model: Any) -> bool:
    """Whether it is a normal GLM with one variance."""
    if not isinstance(model, GLM) or not _is_gaussian(model):
        return False
    return _width(model, "dispersion") == 1 and not model.designs["dispersion"].offsets
