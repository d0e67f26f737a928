"""Clustered rows: the column that ``fit()`` names, and the CR2 correction for few clusters."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import show
from bayeslong._options import choose
from bayeslong._typing import Array, Frame, Indices
from bayeslong.design.columns import read_column
from bayeslong.design.frames import Source
from bayeslong.design.table import COPIES_ON_WRITE, Table
from bayeslong.errors import DataError, OptionError
from bayeslong.families.arrays import ModelArrays
from bayeslong.inference import cr2
from bayeslong.inference.cluster_blocks import SMALLEST_VARIANCE, ClusterBlocks, blocks_of
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.wald import z_test_advice
from bayeslong.regression.search import Maximum

_CLUSTERED = ("cluster", "cr2")


def snapshot(data: Frame) -> Frame:
    """`data` as it is now, whatever its owner does to it later. It shares memory if it can."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not COPIES_ON_WRITE)
    if isinstance(data, dict):
        return pd.DataFrame(data, copy=True)
    # A polars frame may be a view of pandas or NumPy memory, which its owner can still write to.
    frame = data.collect() if hasattr(data, "collect") else data
    return frame.reverse().reverse()


def check_options(cov_type: str, groups: Any) -> None:
    """Refuse an unknown `cov_type`, `groups` without clusters, and clusters without `groups`."""
    clustered = choose("cov_type", cov_type, ("model", "robust", *_CLUSTERED)) in _CLUSTERED
    if not clustered and groups is not None:
        raise OptionError(
            f"groups applies to cov_type='cluster' or 'cr2', not to cov_type={cov_type!r}."
        )
    if clustered and not isinstance(groups, str):
        received = "nothing" if groups is None else f"a {type(groups).__name__}"
        raise OptionError(
            f"cov_type={cov_type!r} needs the name of the data's column of clusters, as in "
            f"groups='id', but was given {received}."
        )


def cluster_codes(name: str, table: Table, data: Frame | None) -> Indices:
    """Each row's cluster, numbered from zero. `data` is the snapshot, if the model still has it."""
    if name in table.frame:
        column = table.frame[name]
    elif data is None:
        raise DataError(
            f"A saved or pickled model keeps only the columns of its formulas, and {name!r} is not "
            "one of them. Build the model from the data again."
        )
    else:
        column = read_column(Source(data)[name].iloc[table.positions], "label")
    codes, labels = pd.factorize(column)
    if (codes < 0).any():
        raise DataError(
            f"The cluster column {name!r} is missing in {table.row(codes.argmin())}. Fill it in, "
            "or drop those rows before building the model."
        )
    if len(labels) < 2:
        raise DataError(
            f"The cluster column {name!r} is {show(labels[0])} in every row, but cluster-robust "
            "errors need several clusters. Name another column, or use cov_type='robust'."
        )
    return codes


def _obstacle(maximum: Maximum) -> str | None:
    """Why the estimate does not solve sum D' V^-1 (y - mu) = 0, which CR2 assumes."""
    likelihood = maximum.likelihood
    if maximum.solution.is_map:
        return "a posterior mode"
    if not (likelihood.plain and likelihood.family.orthogonal):
        return f"this response ({likelihood.title})"
    return None


def _of_the_mean(
    maximum: Maximum, arrays: ModelArrays, clusters: Indices
) -> tuple[Array, Callable[[], Iterator[ClusterBlocks]], Array]:
    """The arguments of `cr2.with_cr2`. Successes count as proportions, as in R's ``glm``."""
    likelihood, solution = maximum.likelihood, maximum.solution
    given = {"trials": arrays.trials, **arrays.predictors(maximum.point)}
    # Rows that are repeated w times act as one row with sqrt(w) times the derivative and residual.
    factor = (1.0 if arrays.weights is None else np.sqrt(arrays.weights)) / arrays.trials
    (slope,) = likelihood.expectation.derivatives([("mean",)], **given)
    derivatives = arrays.matrices["mean"] * (factor * slope * np.ones(len(clusters)))[:, None]
    residuals = factor * (arrays.y - likelihood.expectation(**given))
    variances = np.maximum(likelihood.variance(**given) / arrays.trials**2, SMALLEST_VARIANCE)
    return (
        solution.layout.parts["mean"].transform,
        lambda: blocks_of(clusters, derivatives, residuals, variances),
        solution.smoothed.diagonal[solution.layout.slices["mean"]],
    )


def with_cr2(
    estimate: Estimate, maximum: Maximum, arrays: ModelArrays, clusters: Indices
) -> Estimate:
    """`estimate`, which has the plain cluster sandwich, with CR2 for its mean."""
    if obstacle := _obstacle(maximum):
        raise OptionError(
            f"cov_type='cr2' corrects a fit that rests on a mean and a variance alone, so it does "
            f"not apply to {obstacle}. Use cov_type='cluster'."
        )
    return cr2.with_cr2(estimate, *_of_the_mean(maximum, arrays, clusters))


def with_advice(
    estimate: Estimate, maximum: Maximum, arrays: ModelArrays, clusters: Indices
) -> Estimate:
    """`estimate`, which has the plain cluster sandwich, with advice if the clusters are too few."""
    sizes = np.bincount(clusters)
    if _obstacle(maximum) is None:
        return cr2.with_advice(estimate, *_of_the_mean(maximum, arrays, clusters), sizes)
    advice = z_test_advice(len(sizes) - 1, "a GLMM with an effect for each cluster")
    return estimate.with_advice(advice)
