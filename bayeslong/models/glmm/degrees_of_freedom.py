"""Satterthwaite's and Kenward and Roger's degrees of freedom for a linear mixed model."""

import numpy as np

from bayeslong._options import choose
from bayeslong.core.estimation import penalty_diagonal
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.kenward_roger import without_df
from bayeslong.inference.linear_mixed import LinearMixed
from bayeslong.inference.wald import z_test_advice
from bayeslong.random_effects.model import MixedModel

#: With more levels than this, a z test is near enough whatever the columns.
_MANY_LEVELS = 100


def with_advice(model: MixedModel, estimate: Estimate) -> Estimate:
    """`estimate`, with advice on its z tests if some factor leaves few degrees of freedom.

    Those are its levels, less the mean's columns that are constant within each level.
    """
    few = [codes for codes, labels in model.rows.levels.values() if len(labels) <= _MANY_LEVELS]
    if not few or not model.is_linear or model.user_priors is not None:
        return estimate
    x, df = model.rows.matrices["mean"], np.inf
    for codes in few:
        examples = np.empty(codes.max() + 1, np.intp)
        examples[codes] = np.arange(len(codes))
        df = min(df, len(examples) - (x == x[examples[codes]]).all(axis=0).sum())
    advice = z_test_advice(df, "fit(method='reml', df='kenward_roger')")
    return estimate.with_advice(advice)


def check_df(model: MixedModel, df: str | None, method: str, cov_type: str) -> None:
    """Refuse a `df` that does not apply to `model`, before anything is fitted."""
    if df is None:
        return
    choose("df", df, ("satterthwaite", "kenward_roger"))
    if not model.is_linear:
        raise OptionError(
            f"df={df!r} needs a linear mixed model (the Gaussian family and the identity link, "
            "with no censoring and with effects in the mean alone). For other models in a small "
            "sample, use bl.anova(..., replicates=999)."
        )
    if method != "reml":
        raise OptionError(f"df={df!r} needs a REML fit. Add method='reml'.")
    if cov_type != "model":
        raise OptionError(
            f"cov_type={cov_type!r} has degrees of freedom of its own. Leave out df={df!r}."
        )


def with_df(model: MixedModel, estimate: Estimate, df: str) -> Estimate:
    """`estimate`, with that method's degrees of freedom and errors for its mean."""
    if not estimate.converged:
        return without_df(estimate, len(model.layout.parts["mean"].columns), df)
    rows, layout, design = model.rows, model.layout, model.rows.random_design
    given, ones = model.fixed_predictors(estimate, rows), np.ones(model.nobs)
    penalties = layout.split(penalty_diagonal(layout, estimate))
    arrays = LinearMixed(
        np.column_stack([rows.working["mean"], model.y - given["mean"]]),
        np.exp(given["dispersion"]) * ones,
        ones if rows.weights is None else rows.weights,
        rows.working["dispersion"],
        design.columns,
        design.index,
        design.root(estimate.extras["loadings"]),
        design.blocks,
        (penalties["mean"], penalties["dispersion"]),
    )
    method = arrays.with_satterthwaite if df == "satterthwaite" else arrays.with_kenward_roger
    return method(estimate, layout.parts["mean"].transform)
