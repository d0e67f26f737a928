"""CR2 for a linear mixed model, whose clusters are the levels of its outermost factor."""

from dataclasses import replace

import numpy as np

from bayeslong._messages import listing
from bayeslong._options import choose
from bayeslong.core.estimation import penalty_diagonal
from bayeslong.errors import OptionError
from bayeslong.inference import cr2
from bayeslong.inference.cluster_blocks import SharedEffects, blocks_of
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.groups import is_nested
from bayeslong.random_effects.model import MixedModel


def _outermost_factor(model: MixedModel) -> str:
    codes = {name: x for name, (x, _) in model.rows.levels.items()}
    if not codes:
        raise OptionError(
            "cov_type='cr2' takes its clusters from the group terms, but this model has none. Use "
            "GLM with fit(cov_type='cr2', groups=...)."
        )
    for name, outer in codes.items():
        if all(is_nested(inner, outer) for inner in codes.values()):
            return name
    raise OptionError(
        f"cov_type='cr2' needs independent clusters, but the factors {listing(codes)} are crossed: "
        "none of them holds every level of the others. Use df='kenward_roger', or if one is meant "
        "to lie within another, write (1 | outer/inner)."
    )


def check_cov_type(model: MixedModel, cov_type: str, method: str) -> None:
    """Refuse a `cov_type` that does not apply to `model`, before anything is fitted."""
    if choose("cov_type", cov_type, ("model", "cr2")) == "model":
        return
    if not model.is_linear or method == "pql" or model.user_priors is not None:
        raise OptionError(
            "cov_type='cr2' needs a linear mixed model (the Gaussian family and the identity "
            "link, with no censoring and with effects in the mean alone), fitted by method='ml' or "
            "'reml' without priors. For other responses, use GEE with fit(cov_type='cr2')."
        )
    _outermost_factor(model)


def with_cr2(model: MixedModel, estimate: Estimate) -> Estimate:
    """`estimate`, with CR2 errors for its mean. The variances keep their own errors."""
    rows, layout, factor = model.rows, model.layout, _outermost_factor(model)
    given = model.fixed_predictors(estimate, rows)
    # Rows that are repeated w times act as one row with sqrt(w) times each column and residual.
    repeats = np.ones(model.nobs) if rows.weights is None else np.sqrt(rows.weights)
    columns = rows.columns @ model.components.root(model.variance_parameters(estimate))
    effects = [
        SharedEffects(rows.levels[name][0], repeats[:, None] * columns[:, where])
        for name, where in model.groups.slices.items()
    ]
    arrays = (
        rows.levels[factor][0],
        repeats[:, None] * rows.working["mean"],
        repeats * (model.y - given["mean"]),
        np.exp(given["dispersion"]),
    )
    corrected = cr2.with_cr2(
        estimate,
        layout.parts["mean"].transform,
        lambda: blocks_of(*arrays, effects),
        penalty_diagonal(layout, estimate)[layout.slices["mean"]],
    )
    return replace(corrected, errors=f"{corrected.errors} ({factor}); model-based for variances")
