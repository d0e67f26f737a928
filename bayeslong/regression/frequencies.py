"""How often each count is observed, and how often a fit expects it."""

import numpy as np
import pandas as pd

from bayeslong._options import whole_number
from bayeslong.engine.pointwise import MATRIX_BLOCK, row_blocks
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.model import RegressionModel

#: A rootogram pools neighbouring counts so as to have no more bars than this.
_MOST_BARS = 60


def frequency_table(
    model: RegressionModel, estimate: Estimate, largest: int | None = None
) -> pd.DataFrame:
    """The table of `RegressionFit.frequencies`."""
    model.require_distribution("A table of expected frequencies")
    if not model.discrete:
        raise OptionError(
            f"Frequencies and rootograms are for counts, not for family="
            f"{model.likelihood.family.name!r}. Use plot() for a normal quantile plot."
        )
    y, weights = model.y, model.rows.weights
    weights = np.ones(len(y)) if weights is None else weights
    if model.categories is not None:
        counts = {
            "observed": np.bincount(y.astype(np.intp), weights, len(model.categories)),
            "expected": weights @ model.distribution(estimate, model.rows).probabilities,
        }
        return pd.DataFrame(counts, pd.Index(model.categories, name=model.response_label))
    if largest is None:
        usual = np.quantile(y, 0.99, weights=weights, method="inverted_cdf")
        last = int(y.max() if y.max() <= max(1.5 * usual, 20) else max(usual, 20))
    else:
        last = whole_number("largest", largest, 0)
    lowest = min(model.likelihood.support.low, last)
    first = int(y.min() if _MOST_BARS < y.min() <= last else lowest)
    width = -(-(last - first + 1) // _MOST_BARS)
    edges = np.r_[np.arange(first, last + 1, width), last + 1] - 1.0
    fitted = model.distribution(estimate, model.rows)
    expected, observed = np.zeros((2, len(edges)))
    for rows in row_blocks(len(y), MATRIX_BLOCK):
        block = fitted.take((rows, None))
        below = block.cdf(edges) if width > 1 else np.cumsum(block.pmf(edges), axis=1)
        expected += weights[rows] @ below
        observed += weights[rows] @ (y[rows, None] <= edges)
    columns = {
        "to": edges[1:].astype(np.int64),
        "observed": np.diff(observed),
        "expected": np.maximum(np.diff(expected), 0.0),
    }
    index = pd.Index(edges[:-1].astype(np.int64) + 1, name=model.response_label)
    return pd.DataFrame(columns, index=index)
