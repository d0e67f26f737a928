"""The result of a simulation study."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, plural
from bayeslong._options import choose, probability
from bayeslong.errors import OptionError
from bayeslong.plots import canvas

__all__ = ["Study"]

COUNTS = ("replicates", "failed", "incomplete", "warned")
MEASURES = ("rejection", "mean", "bias", "rmse", "coverage")
SUMMARY = (
    *COUNTS,
    *("rejection", "rejection_mcse", "truth", "mean", "mean_mcse", "bias", "bias_mcse"),
    *("sd", "mean_se", "rmse", "rmse_mcse", "coverage", "coverage_mcse"),
)


def _mean(values: pd.Series) -> tuple[float, float]:
    """A mean and its Monte Carlo error."""
    with np.errstate(invalid="ignore"):
        return values.mean(), values.sem()


def _rate(events: pd.Series) -> tuple[float, float]:
    rate = events.mean()
    return rate, np.sqrt(rate * (1 - rate) / max(len(events), 1))


def _measures(rows: pd.DataFrame, alpha: float) -> dict[str, float]:
    """The performance measures of Morris, White and Crowther (2019), for one outcome."""
    measures: dict[str, float] = {}
    error, intervals = rows.estimate - rows.truth, rows.dropna(subset=["lower", "upper", "truth"])
    covered = (intervals.lower <= intervals.truth) & (intervals.truth <= intervals.upper)
    measures["rejection"], measures["rejection_mcse"] = _rate(rows.pvalue.dropna() <= alpha)
    measures["coverage"], measures["coverage_mcse"] = _rate(covered)
    measures["mean"], measures["mean_mcse"] = _mean(rows.estimate)
    measures["bias"], measures["bias_mcse"] = _mean(error)
    mse, mse_mcse = _mean(error**2)
    with np.errstate(invalid="ignore", divide="ignore"):
        measures |= {"rmse": np.sqrt(mse), "rmse_mcse": mse_mcse / (2 * np.sqrt(mse))}
        return measures | {
            "truth": rows.truth.mean(),
            "sd": rows.estimate.std(),
            "mean_se": rows.se.mean(),
        }


class Study:
    """The result of a simulation study, as `bayeslong.study` returns it.

    Attributes
    ----------
    frame : DataFrame
        One row for each setting, replicate and outcome. Its columns are the settings,
        ``replicate``, ``name``, ``estimate``, ``se``, ``lower``, ``upper``, ``statistic``,
        ``pvalue``, ``truth``, the replicate's first ``warning``, and ``error``. A failed replicate
        has one row, with its ``error``.
    settings : DataFrame
        One row for each setting.
    replicates : int
        The number of data sets in each setting.
    alpha : float
        The level of the tests, and one less that of the intervals.
    """

    def __init__(
        self, frame: pd.DataFrame, settings: pd.DataFrame, replicates: int, alpha: float
    ) -> None:
        self.frame, self.settings, self.replicates, self.alpha = frame, settings, replicates, alpha

    @property
    def failures(self) -> pd.DataFrame:
        """The setting, number and message of each replicate that failed."""
        failed = self.frame[self.frame["error"].notna()]
        return failed[[*self.settings.columns, "replicate", "error"]].reset_index(drop=True)

    def _summarise(self, rows: pd.DataFrame, alpha: float) -> dict[str, Any]:
        present = rows[["estimate", "se", "lower", "upper", "pvalue"]].notna()
        present = present[present.any(axis=1)]
        return {
            "replicates": self.replicates,
            "failed": self.replicates - len(present),
            "incomplete": int((~present.loc[:, present.any()]).any(axis=1).sum()),
            "warned": int(rows["warning"].notna().sum()),
            **_measures(rows, alpha),
        }

    def summary(self, alpha: float | None = None) -> pd.DataFrame:
        """Tabulate level or power, bias and coverage, with their Monte Carlo errors.

        Parameters
        ----------
        alpha : float, optional
            The level at which tests reject; by default the study's. It does not change the
            intervals, which were computed as the study ran.

        Returns
        -------
        DataFrame
            One row for each setting and outcome. Columns that apply to no outcome are left out.

        Notes
        -----
        Each measure is over the replicates that have it, so read it beside the first two counts.

        - ``failed`` counts the replicates that raised an exception, gave an unconverged fit, or
          lack this outcome. `failures` has the messages.
        - ``incomplete`` counts those with a missing number, such as the standard error of an
          estimate on its boundary.
        - ``warned`` counts those in which bayeslong warned.
        - ``rejection`` is the share of p-values at or below `alpha`. It is the level of the test
          if its null hypothesis is true, and otherwise its power.
        - ``mean``, ``bias``, ``sd`` and ``rmse`` describe the estimates. ``mean_se`` is their mean
          standard error, which should be close to ``sd``.
        - ``coverage`` is the share of intervals that hold the ``truth``.
        - A column that ends in ``_mcse`` is the Monte Carlo standard error of the one before it.
        """
        alpha = self.alpha if alpha is None else probability("alpha", alpha)
        by, records = list(self.settings.columns), []
        groups = self.frame.groupby(by, sort=False, dropna=False) if by else [((), self.frame)]
        for values, rows in groups:
            # A setting in which every replicate failed keeps its rows.
            names = (rows if rows["name"].notna().any() else self.frame)["name"].dropna().unique()
            records += [
                dict(zip(by, values, strict=True))
                | {"name": name}
                | self._summarise(rows[rows["name"] == name], alpha)
                for name in names
            ]
        table = pd.DataFrame(records).set_index([*by, "name"])
        return table[list(SUMMARY)].dropna(axis=1, how="all")

    def plot(
        self,
        x: str | None = None,
        y: str = "rejection",
        *,
        names: str | Iterable[str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw one measure against a setting, as in a power curve.

        The bars reach 1.96 Monte Carlo errors to each side.

        Parameters
        ----------
        x : str, optional
            The setting along the axis; by default the one with the most values. Each outcome gets a
            curve for each combination of the other settings.
        y : {"rejection", "coverage", "bias", "rmse", "mean"}, default "rejection"
            The column of `summary` to draw.
        names : str or list of str, optional
            The outcomes to show; by default all that have this measure.
        ax : Axes, optional
            The Matplotlib axes to draw on; by default new ones.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        counts, table = self.settings.nunique(), self.summary().reset_index()
        if counts.empty:
            raise OptionError("A curve needs a setting to vary, as in settings={'n': [50, 100]}.")
        x = str(counts.idxmax()) if x is None else choose("x", x, list(counts.index))
        if choose("y", y, MEASURES) not in table:
            available = [name for name in MEASURES if name in table]
            raise OptionError(f"This study has no {y}. Choose y from {listing(available)}.")
        outcomes = list(table.loc[table[y].notna(), "name"].unique())
        wanted = outcomes if names is None else [names] if isinstance(names, str) else names
        table = table[table["name"].isin([choose("names", name, outcomes) for name in wanted])]
        others = [name for name in counts.index if name != x and counts[name] > 1]
        ax = canvas.one_axes(ax)
        for k, ((name, *values), rows) in enumerate(table.groupby(["name", *others], sort=False)):
            numeric = rows[x].dtype.kind in "iuf"
            rows = rows.sort_values(x) if numeric else rows
            text = ", ".join([str(name), *map("{} = {}".format, others, values)])
            cycle, colour = divmod(k, len(canvas.PALETTE))
            ax.errorbar(
                rows[x] if numeric else rows[x].map(canvas.literal),
                rows[y],
                1.96 * rows.get(f"{y}_mcse", np.nan),
                color=canvas.PALETTE[colour],
                marker="osD^v"[cycle % 5],
                markersize=4,
                label=canvas.literal(text),
            )
        nominal = {"rejection": self.alpha, "coverage": 1 - self.alpha, "bias": 0.0}
        if y in nominal:
            ax.axhline(nominal[y], color=canvas.FAINT, linestyle="--", linewidth=1)
        measure = f"rejection rate at {100 * self.alpha:g}%" if y == "rejection" else y
        canvas.label(ax, self._headline(), x, measure, legend=True)
        return ax

    def _headline(self) -> str:
        return (
            f"{plural(self.replicates, 'replicate')} of {plural(len(self.settings), 'setting')}, "
            f"{len(self.failures):,} failed"
        )

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, na_rep="")
        return f"Simulation study: {self._headline()}\n{table}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, na_rep="")
        return f"<p>Simulation study: {self._headline()}</p>{table}"
