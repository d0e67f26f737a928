"""The column of clusters, which ``fit()`` names after the model has read its own columns."""

from typing import Any

import pandas as pd

from bayeslong._messages import show
from bayeslong._typing import Frame, Indices
from bayeslong.design.columns import read_column
from bayeslong.design.frames import Source
from bayeslong.design.table import COPIES_ON_WRITE, Table
from bayeslong.errors import DataError, OptionError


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
    """Refuse `groups` without clusters, and clusters without the name of their column."""
    if cov_type != "cluster" and groups is not None:
        raise OptionError(f"groups applies to cov_type='cluster', not to cov_type={cov_type!r}.")
    if cov_type == "cluster" and not isinstance(groups, str):
        received = "nothing" if groups is None else f"a {type(groups).__name__}"
        raise OptionError(
            "cov_type='cluster' needs the name of the data's column of clusters, as in "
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
