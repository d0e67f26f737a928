"""The answer to a question: estimates with their labels, which print, compare and plot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayeslong._messages import listing, nearest, plural, show, warn
from bayeslong._options import choose, probability
from bayeslong._typing import Array, Indices
from bayeslong.engine import compat
from bayeslong.errors import ConvergenceWarning, InferenceWarning, OptionError
from bayeslong.families.links import LINKS
from bayeslong.inference.mean_function import inverse_link
from bayeslong.inference.multiplicity import ADJUSTMENTS
from bayeslong.inference.uncertainty import Draws
from bayeslong.plots import estimates as drawing
from bayeslong.results.questions.combinations import level_contrasts, level_text
from bayeslong.results.questions.quantities import Quantities, estimable
from bayeslong.results.summary import Reportable, Summary

#: The frame's own columns. A column of the data that has one of these names gains an underscore.
_RESULTS = ("estimate", "se", "df", "lower", "upper", "statistic", "pvalue", "p_direction", "fmi")
#: Printing shows this many rows at most.
_MOST_PRINTED = 60


def column_names(option: str, names: Any) -> list[str]:
    """An argument that is None, one column's name or several, as a list."""
    if names is None or isinstance(names, str):
        return [] if names is None else [names]
    if not isinstance(names, list | tuple | pd.Index):
        raise OptionError(
            f"{option}={show(names)} must be the name of a column, or a list of them."
        )
    return list(names)


@dataclass(frozen=True)
class Description:
    """What some estimates are, in words.

    Attributes
    ----------
    title, quantity
        The heading of their table, and the label of their axis.
    ratios
        What their contrasts are called, if those are ratios.
    failure
        A sentence, if the fit or the sampler did not converge.
    not_estimable
        Why an estimate is NaN, if any is.
    time
        The column that a plot should have along its horizontal axis.
    """

    title: str
    quantity: str
    facts: dict[str, str]
    notes: list[str] = field(default_factory=list)
    ratios: str | None = None
    failure: str | None = None
    not_estimable: str = ""
    time: str | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Reportable):
    """Means, slopes or contrasts, with their errors and intervals.

    ``means``, ``slopes`` and ``contrast`` of a fit or a posterior return one. Its `frame` holds
    the numbers, and printing it says how they were found. Its fields are not for users.
    """

    labels: pd.DataFrame
    by: list[str]
    quantities: Quantities
    description: Description
    alpha: float
    null: Array | None = None
    adjust: str = "none"

    def __post_init__(self) -> None:
        probability("alpha", self.alpha)
        choose("adjust", self.adjust, ADJUSTMENTS)
        if self.description.failure is not None:
            warn(self.description.failure, ConvergenceWarning)
        for note in self._missing():
            warn(note, InferenceWarning)

    def _missing(self) -> list[str]:
        if not (count := int((~estimable(self.quantities.gaps)).sum())):
            return []
        return [f"NaN in {plural(count, 'row')}: not estimable. {self.description.not_estimable}"]

    def _groups(self, by: list[str]) -> list[Indices]:
        """The rows that share their values of `by`, in order of appearance."""
        if not by:
            return [np.arange(len(self.labels))]
        codes = self.labels.groupby(by, observed=True, sort=False).ngroup().to_numpy()
        return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    @property
    def _is_posterior(self) -> bool:
        return isinstance(self.quantities.uncertainty, Draws)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self.quantities.table(self.alpha, self.null, self.adjust, self._groups(self.by))

    @property
    def frame(self) -> pd.DataFrame:
        """The labels, then ``estimate``, ``se``, ``df``, ``lower`` and ``upper``.

        ``df`` is infinite for z. Contrasts also have ``statistic`` and ``pvalue``, and pooled
        estimates have ``fmi``. For a posterior, ``estimate`` and ``se`` are the mean and standard
        deviation of the draws, ``df`` is NaN, and contrasts have ``p_direction``: the probability
        of the likelier side of the null value.
        """
        labels = self.labels.rename(columns=lambda x: f"{x}_" if x in _RESULTS else x)
        return pd.concat([labels, self._table], axis=1)

    def _names(self, columns: Sequence[str], rows: Any = slice(None)) -> list[str]:
        if not columns:
            return ["overall"] * len(self.labels.iloc[rows])
        return [level_text(x) for x in self.labels[list(columns)].iloc[rows].itertuples(False)]

    @property
    def row_names(self) -> list[str]:
        """Each row's labels as one text, such as ``"VIS1: TRT - PBO"``."""
        columns = [self._names([name]) for name in self.labels]
        return [": ".join(row) for row in zip(*columns, strict=True)] or self._names([])

    @property
    def draws(self) -> pd.DataFrame:
        """A posterior's draws, with a row for each draw and a column for each row of `frame`."""
        if not self._is_posterior:
            raise OptionError(
                "A classical fit has no draws. Ask the same of model.sample() or fit.laplace()."
            )
        return pd.DataFrame(self.quantities.draws, columns=self._names(list(self.labels)))

    @property
    def idata(self) -> Any:
        """`draws` by chain in ArviZ's own container, as the posterior variable ``estimate``."""
        import xarray

        draws, chains = self.draws, getattr(self.quantities.uncertainty, "chains", 1)
        values = draws.to_numpy().reshape(chains, -1, draws.shape[1])
        coords = {"chain": range(chains), "draw": range(values.shape[1]), "row": list(draws)}
        dataset = xarray.Dataset({"estimate": (tuple(coords), values)}, coords)
        return compat.container({"posterior": dataset})

    def _known_columns(self, option: str, names: Any) -> list[str]:
        columns = list(self.labels)
        for name in (names := column_names(option, names)):
            if name not in columns:
                raise OptionError(
                    f"{option} names {show(name)}, which does not label these estimates."
                    f"{nearest(name, columns)} Their labels are {listing(columns) or 'none'}."
                )
        return names

    def contrast(
        self,
        method: str | Mapping[str, Any] = "pairwise",
        control: Any = None,
        adjust: str = "none",
        *,
        by: str | Sequence[str] | None = None,
        alpha: float | None = None,
    ) -> "Estimates":
        """Compare these estimates within each ``by`` group.

        A contrast is the later level less the earlier, or less the control. Means on the response
        scale of a log or logit link give ratios or odds ratios, which are tested on the link's
        scale. Means with ``weights="observed"``, probabilities of categories and slopes give
        differences.

        Parameters
        ----------
        method : {"pairwise", "control", "consecutive"} or dict, default "pairwise"
            All pairs, in the order b - a, c - a, c - b, d - a; each level against the control; or
            each against the one before. A dict names contrasts of your own, each with a weight
            for every level, as a list or by level: ``{"trend": [-1, 0, 1]}``.
        control : label or tuple of labels, optional
            The control level; by default the first.
        adjust : {"none", "tukey", "holm", "bonferroni", "mvt"}, default "none"
            How p-values and intervals allow for the other contrasts of their group. "tukey" suits
            only all pairs. "mvt" suits any contrasts, and against a control is Dunnett's (1955)
            method. For a posterior, any of them gives simultaneous credible intervals.
        by : str or list of str, optional
            Other groups than those of these estimates; ``[]`` means none. The remaining labels are
            compared, so ``by="contrast"`` compares contrasts across their former groups.
        alpha : float, optional
            One less the level of the intervals; by default that of these estimates.

        Returns
        -------
        Estimates
            With the groups' columns and ``contrast`` as their labels.

        Notes
        -----
        emmeans' ``pairs`` has the opposite sign, and adjusts by default.

        The intervals of "holm" are Bonferroni's. "mvt" integrates numerically, with a fixed seed.
        Against the studentised range, its p-values were within 0.2% of their size for up to 15
        contrasts, and within 0.7% for 105.

        References
        ----------
        Dunnett (1955). A multiple comparison procedure for comparing several treatments with a
        control. Journal of the American Statistical Association.

        Holm (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal
        of Statistics.
        """
        by = self.by if by is None else self._known_columns("by", by)
        compared, groups = [x for x in self.labels if x not in by], self._groups(by)
        levels, old = self._names(compared, groups[0]), self.description
        if len(levels) < 2:
            raise OptionError(
                "There is only one estimate in each group, so nothing to compare. Give a numeric "
                "column several values with at=, or choose other groups with by=."
            )
        names, weights = level_contrasts(method, levels, control, "/" if old.ratios else "-")
        if adjust == "tukey" and method != "pairwise":
            raise OptionError("adjust='tukey' suits only all pairs. Use adjust='mvt' or 'holm'.")
        if old.ratios and not np.allclose(weights.sum(axis=1), 0, atol=1e-8):
            raise OptionError(
                f"On this scale contrasts are {old.ratios}s, so their weights must sum to zero. "
                "For other combinations, ask for the means with scale='link'."
            )
        order = sparse.eye_array(len(self.labels), format="csr")[np.concatenate(groups)]
        source = self.quantities if old.ratios else self.quantities.on_scale("identity")
        quantities = source.combined(sparse.kron(sparse.eye_array(len(groups)), weights) @ order)
        labels = self.labels[by].iloc[np.repeat([rows[0] for rows in groups], len(names))]
        labels = labels.reset_index(drop=True).rename(columns={"contrast": "of"})
        by, labels["contrast"] = list(labels), names * len(groups)
        kind = old.ratios or "difference"
        description = replace(
            old,
            title=f"{kind.capitalize()}s of {old.title[0].lower()}{old.title[1:]}",
            quantity=f"{kind} of {old.quantity}",
            ratios=old.ratios and "ratio",
        )
        return Estimates(
            labels,
            by,
            replace(quantities, link="log") if old.ratios else quantities,
            description,
            self.alpha if alpha is None else alpha,
            np.zeros(len(labels)),
            adjust,
        )

    def test(self, null: float | None = None) -> "Estimates":
        """The same estimates, each with a two-sided test that it equals `null`.

        Parameters
        ----------
        null : float, optional
            On the scale of the estimates. By default it is zero on the scale of the link, which is
            0 for a slope or a difference, 1 for a ratio and 0.5 for a probability.

        Returns
        -------
        Estimates
            With ``statistic`` and ``pvalue``, or for a posterior with ``p_direction``.
        """
        value = np.zeros(())
        if null is not None:
            with np.errstate(all="ignore"):
                number = np.array(null if isinstance(null, Real) else np.nan, float)
                value = LINKS[self.quantities.link].apply(number)
        if not np.isfinite(value):
            raise OptionError(f"null={show(null)} is not a value that these estimates can take.")
        return replace(self, null=np.full(len(self.labels), value))

    @property
    def interval_name(self) -> str:
        together = " simultaneous" * (self.adjust != "none")
        kind = "credible" if self._is_posterior else "confidence"
        return f"{100 * (1 - self.alpha):g}%{together} {kind} intervals"

    def _null_values(self) -> Array:
        nulls = np.empty(0) if self.null is None else np.unique(self.null)
        return inverse_link(self.quantities.link, nulls) + 0.0

    @property
    def notes(self) -> list[str]:
        """What printing says below the table."""
        description, link, notes = self.description, self.quantities.link, []
        if link != "identity" and not self._is_posterior:
            made = "Intervals" if self.null is None else "Intervals and tests"
            notes.append(f"{made} are made on the {link} scale.")
        if len(nulls := self._null_values()) == 1:
            notes.append(
                f"p_direction is the probability of the likelier side of {nulls[0]:g}."
                if self._is_posterior
                else f"Tests are two-sided, against {nulls[0]:g}."
            )
        if (self._table["df"].isna() & self._table["se"].notna()).any() and not self._is_posterior:
            notes.append("The data are too few to give some rows degrees of freedom, or a test.")
        failure = [] if description.failure is None else [description.failure]
        return [*failure, *self._missing(), *description.notes, *notes]

    def as_summary(self) -> Summary:
        facts, size = self.description.facts | {"Intervals": self.interval_name}, len(self.labels)
        if self.null is not None and size > 1:
            family = plural(len(self._groups(self.by)[0]), "test")
            within = f" within each {' and '.join(self.by)}" if self.by else ""
            method = "the draws' ranks" if self._is_posterior else ADJUSTMENTS[self.adjust]
            facts["Adjustment"] = (
                "none" if self.adjust == "none" else f"{method}, for {family}{within}"
            )
        table = self._table.drop(columns="df") if self._is_posterior else self._table
        if len(self.labels.columns):
            shown = {x: self._names([x]) for x in self.labels}
            table = table.set_axis(pd.MultiIndex.from_frame(pd.DataFrame(shown)))
        title, failure = self.description.title, self.description.failure
        summary = Summary(title, facts, {"": table}, self.notes, failure=failure, frame=self.frame)
        summary.most_rows = _MOST_PRINTED
        return summary

    def __repr__(self) -> str:
        return repr(self.as_summary())

    def plot(self, x: str | None = None, *, ax: Any = None) -> Any:
        """The estimates with their intervals: a forest of contrasts, or else points or curves.

        Parameters
        ----------
        x : str, optional
            The label along the horizontal axis; the others get a colour each. By default it is the
            model's time, a numeric label, or that with the most levels. Given for contrasts, it
            draws them in this way too.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that it drew on.
        """
        description, labels = self.description, self.labels
        title = self.interval_name if description.failure is None else "NOT CONVERGED"
        is_ratio = self.null is not None and self.quantities.link == "log"
        axis = drawing.Axis(description.quantity, self._null_values(), is_ratio)
        are_contrasts = self.null is not None and "contrast" in labels
        if x is None and (are_contrasts or not len(labels.columns)):
            return drawing.forest(self.row_names, self._table, axis, title, ax)
        if x is None:
            x = max(
                labels,
                key=lambda name: (
                    labels[name].nunique() > 1,
                    name == description.time,
                    labels[name].dtype.kind in "fmM",
                    labels[name].nunique(),
                ),
            )
        others = [name for name in labels if name not in self._known_columns("x", x)]
        series = pd.Series(self._names(others), name=", ".join(others))
        joined = x == description.time or labels[x].dtype.kind in "iufmM" or bool(others)
        return drawing.profiles(labels[x], series, self._table, axis, title, joined, ax)
