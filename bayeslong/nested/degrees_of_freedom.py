"""The degrees of freedom of tests that involve penalised splines."""

from typing import Any

import numpy as np

from bayeslong.core import estimation
from bayeslong.nested.pair import NestedPair


def testing_df(fit: Any) -> float:
    """A fit's parameters, with splines counted by tr(2F - F^2), as tests need (Wood 2013).

    F maps the unpenalised estimate to the penalised one, and is found from the inverse
    information. A fit with a sandwich covariance lacks that, and is counted by tr(F).
    """
    estimate, layout = fit.estimate, fit.model.layout
    if not layout.penalties or fit.model.nesting.is_robust(estimate.options):
        return estimate.df
    root = layout.working(estimate.root[: len(layout.names)])
    shrinkage = root @ root.T * estimation.penalty_diagonal(layout, estimate)  # I - F
    return estimate.df + max(float(np.trace(shrinkage) - np.sum(shrinkage * shrinkage.T)), 0.0)


def added_df(pair: NestedPair) -> float:
    """The added unpenalised directions, plus the effective df of the added penalised curves."""
    embedding, fit = pair.embedding, pair.larger.fit
    if embedding.directions == embedding.unpenalised:
        return embedding.unpenalised
    df, smooths = embedding.unpenalised, fit.estimate.extras["smooths"]
    for label, (_, block) in fit.model.layout.curves.items():
        if label not in pair.smaller.model.layout.penalties:
            df += smooths[label]["edf"] - len(block.columns) + len(block.penalised)
    return max(df, 1)
