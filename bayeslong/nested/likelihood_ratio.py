"""The likelihood-ratio statistic of two nested models, and the F statistic that follows from it."""

import numpy as np

from bayeslong.errors import OptionError
from bayeslong.nested.boundary import boundary_weights
from bayeslong.nested.degrees_of_freedom import testing_df
from bayeslong.nested.pair import NestedPair
from bayeslong.nested.statistic import PENALISED_SPLINE, USUAL_LEVEL, Statistic

#: A ratio within the optimiser's absolute and relative error is zero. On a boundary that makes
#: the difference between p = 1 and p = 0.5.
_ABSOLUTE_ERROR, _RELATIVE_ERROR = 1e-9, 1e-13
#: A ratio further below zero than this cannot be put down to the optimiser's error.
_NEGATIVE_RATIO = -1e-3
#: In small groups, a variance's p-value up to this size may be significant by the bootstrap.
_BORDERLINE_PVALUE = 0.1
#: A coefficient is zero throughout a subspace if it changes there by less than this share.
_ZERO_COEFFICIENT = 1e-8

_UNDEFINED_SLOPES = (
    "The slopes of the added {} part have no meaning under the null hypothesis, so the reference "
    "distribution is approximate. Use test='score', or pass replicates=999 for a bootstrap."
)


def _ratio_df(pair: NestedPair) -> float:
    embedding, designs = pair.embedding, pair.larger.model.designs
    if embedding.zeroed:
        return pair.larger.fit.estimate.effective_count(embedding.zeroed)
    df = embedding.unpenalised + embedding.variances + embedding.covariances
    df += sum(len(designs[part].free) for part in embedding.added_parts)
    if embedding.subspaces is None or embedding.directions > embedding.unpenalised:
        return max(testing_df(pair.larger.fit) - testing_df(pair.smaller.fit), df, 1)
    return df


def _two_fit_ratio(pair: NestedPair) -> Statistic:
    null, alternative, embedding = pair.smaller.fit, pair.larger.fit, pair.embedding
    ratio, df = 2 * (alternative.llf - null.llf), _ratio_df(pair)
    positive = ratio > _ABSOLUTE_ERROR + _RELATIVE_ERROR * abs(null.llf)
    # Models that are only roughly nested can give a negative ratio, which is reported as it is.
    value = ratio if positive or (embedding.caveat and ratio < 0) else 0.0
    statistic = Statistic(value, df, boundary_weights(pair))
    notes, doubts = statistic.notes, statistic.doubts
    if penalised := any(fit.edf != round(fit.edf) for fit in (null, alternative)):
        notes.append(PENALISED_SPLINE)
    if embedding.caveat:
        doubts.append(embedding.caveat)
    doubts += [_UNDEFINED_SLOPES.format(part) for part in pair.parts_with_covariates]
    doubts += pair.nesting.ratio_doubts(null.estimate, alternative.estimate, value, df)
    if embedding.variances and len(statistic.weights) > 2:
        notes.append("With several parameters on a boundary, the mixture is approximate.")
    if embedding.variances and USUAL_LEVEL < statistic.pvalue < _BORDERLINE_PVALUE:
        doubts.append(
            "With few groups or little data in each, the test of a variance rejects too seldom, so "
            "this p-value may be too large. Pass replicates=999 for a bootstrap."
        )
    if ratio < _NEGATIVE_RATIO and not (penalised or embedding.caveat):
        doubts.append(
            f"The larger model's log-likelihood is {-ratio / 2:.3g} below the smaller's, so its "
            "fit is not the maximum, or the two were approximated differently. Do not rely on it."
        )
    return statistic


def _larger_fit_ratio(pair: NestedPair) -> Statistic:
    """The larger fit's empirical-likelihood ratio, for the coefficients that the smaller lacks."""
    layout = pair.larger.model.layout
    subspace = pair.embedding.joint_subspace(layout, "likelihood-ratio")
    names = [name for name in layout.names if name not in pair.smaller.model.layout.names]
    contrast = layout.transform[[layout.names.index(name) for name in names]]
    under_null = contrast @ np.column_stack([subspace.basis, subspace.origin])
    nonzero = np.linalg.norm(under_null) > _ZERO_COEFFICIENT * np.linalg.norm(contrast)
    if nonzero or len(names) != pair.embedding.directions:
        raise OptionError(
            "The empirical-likelihood ratio tests that some coefficients of the larger model are "
            "zero, and the smaller is not of that form. Use test='wald'."
        )
    test = pair.larger.fit.test(names)
    return Statistic(test.statistic, len(names), notes=test.notes)


def likelihood_ratio(pair: NestedPair) -> Statistic:
    """Twice the larger model's gain in log-likelihood."""
    return _larger_fit_ratio(pair) if pair.nesting.ratio_from_larger_fit else _two_fit_ratio(pair)


def f_ratio(pair: NestedPair) -> Statistic:
    """The drop in the residual sum of squares, over the larger model's residual variance."""
    if pair.nesting.has_likelihood:
        ratio = _two_fit_ratio(pair)
    else:  # a quasi-likelihood's deviance takes the place of the sum of squares
        drop = pair.smaller.fit.deviance - pair.larger.fit.deviance
        ratio = Statistic(max(drop, 0.0), _ratio_df(pair))
    value, df_resid = pair.nesting.f_statistic(pair.larger.fit, ratio.value)
    return Statistic(value, ratio.df, df_resid=df_resid, is_f=True, notes=ratio.notes)
