"""A joint model's three predictors as curves in time or lag."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeslong._options import choose
from bayeslong._typing import Array
from bayeslong.design.aliasing import check_estimable
from bayeslong.design.dates import in_days
from bayeslong.design.table import Table
from bayeslong.inference import intervals
from bayeslong.inference.estimate import Estimate

if TYPE_CHECKING:
    from bayeslong.models.joint.model import JointModel

#: Covariate patterns to average over; past this many, evenly spaced rows stand for all.
_MAX_PATTERNS = 2000


def _patterns(frame: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """The distinct rows of `frame`, and the share of the rows that each stands for."""
    if frame.columns.empty:
        return frame.iloc[:1], np.ones(1)
    codes = frame.groupby(list(frame.columns), observed=True).ngroup().to_numpy()
    _, first, counts = np.unique(codes, return_index=True, return_counts=True)
    if len(first) > _MAX_PATTERNS:
        spaced = np.linspace(0, len(frame) - 1, _MAX_PATTERNS).astype(int)
        first, counts = np.argsort(codes, kind="stable")[spaced], np.ones(_MAX_PATTERNS, int)
    return frame.iloc[first], counts / counts.sum()


def _design(
    model: "JointModel", part: str, x: Any, at: Mapping[str, Any]
) -> tuple[pd.Index, Array, Array]:
    """A grid, and the part's matrix and offset along it, averaged over other covariates."""
    design, pairs = model.designs[part], part == "correlation"
    along = "lag" if pairs else model.time
    others = [name for name in design.roles() if name != along]
    for name in at:
        choose("at", name, others)
    averaged = [name for name in others if name not in at]
    frame = pd.DataFrame()
    if x is None or averaged:
        frame = (model.rows.pair_table if pairs else model.table).frame
    if x is None and "factor" in model.schema.columns.get(along, {}) and not pairs:
        x = np.unique(frame[along])  # labelled visits have nothing between them
    elif x is None:
        x = np.linspace(frame[along].min(), frame[along].max(), 100)
    elif pairs and (lags := pd.Series(np.ravel(x))).infer_objects().dtype.kind == "m":
        x = in_days(pd.to_timedelta(lags), None)
    x = model.schema.as_numbers(x, along, None if pairs else along)
    patterns, shares = (
        _patterns(frame[averaged]) if averaged else (pd.DataFrame(index=[0]), np.ones(1))
    )
    grid = patterns.iloc[np.tile(np.arange(len(shares)), len(x))].reset_index(drop=True)
    grid[along] = np.repeat(x, len(shares))
    if at:
        settings = model.schema.read({name: [value] for name, value in at.items()}, at).frame
        for name in at:
            grid[name] = settings[name].array.take(np.zeros(len(grid), int))
    table = Table(grid, np.arange(len(grid)), grid.index)
    matrix = shares @ design.matrix(table).reshape(len(x), len(shares), -1)
    matrix[~check_estimable(table, [design]).reshape(len(x), -1).all(axis=1)] = np.nan
    offset = np.broadcast_to(design.offset(table), len(grid)).reshape(len(x), -1) @ shares
    return pd.Index(x, name=along), matrix, offset


def _is_log_scale(model: "JointModel", part: str) -> bool:
    return part == "variance" or (part == "mean" and model.gaussian.link.name == "log")


def curve_draws(model: "JointModel", part: str, params: Array) -> tuple[pd.Index, Array]:
    """A part's curve at each row of `params`."""
    grid, matrix, offset = _design(model, part, None, {})
    values = params[:, model.layout.slices[part]] @ matrix.T + offset
    return grid, np.exp(values) if _is_log_scale(model, part) else values


def curve(
    model: "JointModel", estimate: Estimate, part: str, x: Any, at: Mapping[str, Any], alpha: float
) -> pd.DataFrame:
    """See `JointFit.curve`."""
    grid, matrix, offset = _design(model, part, x, at)
    where = model.layout.slices[part]
    value = matrix @ estimate.values[where] + offset
    se = np.linalg.norm(matrix @ estimate.root[where], axis=1)
    df = model.row_df(estimate, matrix @ np.eye(len(estimate.names))[where])
    table = intervals.band(estimate, value, se, alpha, grid, df)
    return np.exp(table).assign(se=se * np.exp(value)) if _is_log_scale(model, part) else table
