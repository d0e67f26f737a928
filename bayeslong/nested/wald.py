"""The Wald statistic of two nested models, for which only the larger is fitted."""

import numpy as np
from scipy import special

from bayeslong._messages import listing
from bayeslong._typing import Array
from bayeslong.errors import EstimationError, OptionError
from bayeslong.gof.score.efficient import Unidentified
from bayeslong.inference.wald import quadratic_form
from bayeslong.nested.boundary import boundary_weights
from bayeslong.nested.degrees_of_freedom import added_df
from bayeslong.nested.pair import NestedPair
from bayeslong.nested.statistic import PENALISED_SPLINE, USUAL_LEVEL, Statistic

#: A contrast involves a parameter if its weight on it is above this rounding error.
_ROUNDING = 1e-9
#: On a boundary, a Wald p-value up to this size may be significant by the other tests.
_BORDERLINE_PVALUE = 0.25


def _departure_from_zero(part: str, intercept: Array) -> Array:
    """A constant dispersion d or share of zeros w, over its derivative by its `intercept`.

    Divided by the intercept's standard error, that is the delta method's z for d or w. It is 1 for
    d = exp(intercept), and 1 / (1 - w) for w = expit(intercept).
    """
    return 1 / special.expit(-intercept) if part == "zero" else np.ones(1)


def _refer_to_f(statistic: Statistic, pair: NestedPair, contrast: Array) -> None:
    """Give `statistic` the degrees of freedom of `contrast`, which is in working coordinates."""
    model, estimate = pair.larger.model, pair.larger.fit.estimate
    rows = contrast @ model.layout.working(np.eye(contrast.shape[1], len(estimate.names)))
    # Satterthwaite's df depend on the rows' lengths. Orthonormal rows give those of `Fit.test`.
    df, scale = model.denominator_df(estimate, np.linalg.qr(rows.T)[0].T)
    if not np.isinf(df):
        statistic.value, statistic.df_resid, statistic.is_f = scale * statistic.value, df, True


def wald(pair: NestedPair, information: str | None = None) -> Statistic:
    """The larger estimate's distance from the smaller model, by its own covariance."""
    embedding, layout = pair.embedding, pair.larger.model.layout
    if embedding.zeroed:
        fit = pair.larger.fit
        test, df = fit.test(embedding.zeroed), fit.estimate.effective_count(embedding.zeroed)
        if test.symbol == "F":
            return Statistic(test.statistic * test.df, df, df_resid=test.df_denominator, is_f=True)
        return Statistic(test.statistic, df)
    subspace = embedding.joint_subspace(layout, "Wald")
    estimate, size, contrast = pair.larger.fit.estimate, len(layout.names), subspace.contrast
    on_boundary = np.isin(layout.names, estimate.boundary)
    if np.abs(contrast @ layout.working(np.eye(size))[:, on_boundary]).max(initial=0.0) > _ROUNDING:
        raise EstimationError(
            f"{listing(estimate.boundary)} is on the boundary and has no standard error, so there "
            "is no Wald test. Use test='lr' or test='score'."
        )
    root, df_resid = pair.nesting.wald_covariance(estimate, information)
    if parts := pair.parts_with_covariates:
        raise OptionError(
            f"The slopes of the added {parts[0]} part have no meaning under the null hypothesis, "
            "so the Wald test does not apply. Use test='score'."
        )
    point = layout.working(estimate.finite[:size])
    departures, roots = [contrast @ (point - subspace.origin)], [contrast @ root]
    for part in embedding.added_parts:
        if not on_boundary[position := layout.slices[part]].any():
            departures.append(_departure_from_zero(part, estimate.values[position]))
            roots.append(layout.transform[position] @ root)
    value, rank = quadratic_form(np.concatenate(departures), np.vstack(roots))
    if rank < sum(map(len, departures)):
        raise Unidentified(
            "The covariance of the tested parameters is singular, so there is no Wald test. Test "
            "fewer of them."
        )
    df = added_df(pair) + len(embedding.added_parts)
    statistic = Statistic(value, df, boundary_weights(pair), df_resid)
    if estimate.df_method is not None and not embedding.added_parts:
        _refer_to_f(statistic, pair, contrast)
    if embedding.directions > embedding.unpenalised:
        statistic.notes.append(PENALISED_SPLINE)
    statistic.notes += pair.larger.model.small_sample_advice(estimate)
    if embedding.added_parts and USUAL_LEVEL <= statistic.pvalue < _BORDERLINE_PVALUE:
        statistic.doubts.append(
            "On a boundary the Wald test rejects too seldom, so this p-value may be too large. Use "
            "test='lr' or test='score'."
        )
    return statistic
