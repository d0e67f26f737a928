"""The observed and the predicted share of subjects in each state, visit by visit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeslong._options import enforce_limit
from bayeslong._typing import Array
from bayeslong.errors import OptionError
from bayeslong.models.alr.forecast import subject_groups
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.plots import canvas

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR

_MAX_GROUPS = len(canvas.PALETTE)
#: A curve stops once it rests on fewer subjects than this, or in a small group than this share.
_MIN_AT_RISK, _MIN_SHARE_AT_RISK = 10, 0.2


class Occupancy:
    """Products of each visit's average transition matrix (Aalen and Johansen 1978).

    Plain shares would overstate an absorbing state, whose subjects stay while survivors leave the
    study. The observed and the predicted matrices average over the same subjects, so unequal
    follow-up affects both alike. A visit that follows a missed one is left out of both.
    """

    def __init__(self, model: "ALR", by: str | None) -> None:
        rows, count = model.rows, len(model.state_space)
        series, panel = rows.series, rows.series.panel
        groups, labels = subject_groups(model, series, None, by)
        visits = panel.visits[rows.modelled]
        self.shape = (int(groups.max()) + 1, int(visits.max()) + 1, count, count)
        what, remedy = "Groups times visits times transitions", "Use fewer groups."
        enforce_limit("DESIGN_CELLS", np.prod(self.shape, dtype=float), what, remedy)
        self.rows, self.later = rows, (visits > 0) & (series.codes[rows.modelled - 1] != UNKNOWN)
        self.observed = np.eye(count)[rows.codes]
        before = rows.modelled[self.later] - 1
        cell = groups[panel.codes[before]], visits[self.later], series.codes[before]
        self.cells = np.ravel_multi_index(cell, self.shape[:3])
        self.at_risk = np.bincount(self.cells, minlength=np.prod(self.shape[:3]))
        self.start = np.zeros((self.shape[0], count))
        np.add.at(self.start, (groups, series.codes[panel.starts[:-1]]), 1.0)
        self.seen = self.at_risk.reshape(self.shape[:3]).sum(axis=2)
        self.seen[:, 0] = self.start.sum(axis=1)
        levels = [pd.RangeIndex(1, self.shape[1] + 1, name="visit"), model.state_space.index]
        self.index = pd.MultiIndex.from_product(levels if labels is None else [labels, *levels])

    def shares(self, probabilities: Array) -> Array:
        """The shares in the order of `index`, given each modelled row's `probabilities`."""
        totals = [
            np.bincount(self.cells, x, len(self.at_risk)) for x in probabilities[self.later].T
        ]
        expected = np.column_stack(totals).reshape(self.shape)
        at_risk = self.at_risk.reshape(*self.shape[:3], 1)
        # A state that nobody is in at some visit moves as it does over all visits, or else stays.
        total_at_risk = at_risk.sum(axis=(0, 1))
        pooled = np.where(
            total_at_risk, expected.sum(axis=(0, 1)) / total_at_risk.clip(1), np.eye(self.shape[3])
        )
        matrices = np.where(at_risk, expected / at_risk.clip(1), pooled)
        shares = [self.start / self.start.sum(axis=1, keepdims=True)]
        for visit in range(1, self.shape[1]):
            shares.append(np.einsum("gj,gjk->gk", shares[-1], matrices[:, visit]))
        return np.stack(shares, axis=1).ravel().clip(0.0, 1.0)

    def predicted(self, params: Array) -> Array:
        return self.shares(self.rows.filter(params).probabilities(params)[self.rows.seen])


def plot(table: pd.DataFrame, states: list[Any], axes: Any) -> Any:
    """A panel for each of `states`, from the frame of ``ALRFit.occupancy``."""
    from matplotlib.ticker import MaxNLocator

    *by, _, name = table.index.names
    groups = list(table.groupby(level=0, sort=False)) if by else [(None, table)]
    if len(groups) > _MAX_GROUPS:
        raise OptionError(
            f"by={by[0]!r} has {len(groups):,} values, but the plot shows at most {_MAX_GROUPS} "
            "groups. Choose a column with fewer."
        )
    figure, axes = canvas.panels(len(states), axes, columns=2 if len(states) == 4 else 3)
    for ax, state in zip(axes, states, strict=True):
        for colour, (key, rows) in zip(canvas.PALETTE, groups, strict=False):
            enough = rows["seen"] >= min(_MIN_AT_RISK, _MIN_SHARE_AT_RISK * rows["seen"].max())
            rows = rows[enough & (rows.index.get_level_values(-1) == state)]
            x, tag = rows.index.get_level_values(-2), f", {by[0]} = {key}" if by else ""
            band = rows["mean"], rows["lower"], rows["upper"]
            canvas.band(ax, x, *band, name=f"predicted{tag}", colour=colour)
            dots = {"color": colour if by else canvas.OBSERVED, "markersize": 4, "zorder": 5}
            ax.plot(x, rows["observed"], "o", label=canvas.literal(f"observed{tag}"), **dots)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_ylim(bottom=0)
        canvas.label(ax, f"{name} = {state}", "visit", "share of subjects", legend=ax is axes[0])
    return figure
