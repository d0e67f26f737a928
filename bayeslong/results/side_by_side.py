"""Several fits in one table, with a column for each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, nearest, show
from bayeslong._options import choose, flag, probability
from bayeslong.errors import BayeslongError, OptionError
from bayeslong.results.comparison import density_doubts, named_failures, require_comparable
from bayeslong.results.fit import Fit, LikelihoodFit
from bayeslong.results.parameters import hidden_note
from bayeslong.results.pooling import PooledFit
from bayeslong.results.posterior import Posterior
from bayeslong.results.questions.estimates import Estimates
from bayeslong.results.summary import Summary
from bayeslong.results.writing import numbers
from bayeslong.results.writing.page import Block, Column

_NUMBERS = ["estimate", "se", "lower", "upper", "pvalue"]
#: What can stand below an estimate, and how a note names it.
_BELOW = {"se": "standard error", "interval": "interval", "pvalue": "p-value"}
#: What a column's name adds to its term's, as in ``arm[T.b]``.
_LEVEL = re.compile(r"\[.*?\]")


@dataclass(frozen=True)
class Entry:
    """One result: its `_NUMBERS` by term, the lines at its foot, and its hidden coefficients."""

    table: pd.DataFrame
    foot: dict[str, str]
    failure: str | None
    hidden: list[str]


def _foot(result: Fit[Any] | PooledFit | Posterior, alpha: float) -> dict[str, str]:
    """What the last lines say of a result. They are the library's words alone, never a label."""
    model = result.fits[0].model if isinstance(result, PooledFit) else result.model
    foot, level = {"Model": type(model).__name__, "Rows": f"{model.nobs:,}"}, 100 * (1 - alpha)
    if isinstance(result, Posterior):
        return foot | {"Method": "posterior", "Intervals": f"{level:g}% credible"}
    if isinstance(result, PooledFit):
        return foot | {"Method": f"{len(result.fits)} imputations", "Intervals": f"{level:g}% Wald"}
    foot |= {"Method": getattr(result, "method", "").upper(), "Intervals": f"{level:g}% Wald"}
    if isinstance(result, LikelihoodFit) and np.isfinite(result.llf):
        criteria = {"Log-likelihood": result.llf, "AIC": result.aic, "BIC": result.bic}
        foot |= {word: f"{value:.2f}" for word, value in criteria.items()}
    return foot


def _entry(name: Any, result: Any, alpha: float, splines: bool) -> Entry:
    if isinstance(result, Estimates):
        table = result.frame.set_axis(result.row_names).reindex(columns=_NUMBERS)
        if not table.index.is_unique:
            raise OptionError(f"{name!r} has two rows with the same label. Ask for each only once.")
        foot = {"Intervals": result.interval_name.removesuffix(" intervals")}
        return Entry(table, foot, result.description.failure, [])
    if isinstance(result, PooledFit):
        summary, hidden = result.summary(alpha), []
    elif isinstance(result, Fit | Posterior):
        summary = result.summary(alpha, splines=splines).as_summary()
        hidden = [] if splines else result.spline_coefficients
    else:
        raise OptionError(
            f"{name!r} is a {type(result).__name__}, but side_by_side takes fits, pooled fits, "
            "posteriors and Estimates."
        )
    table = summary.tidy().set_index("term").rename(columns={"mean": "estimate", "sd": "se"})
    return Entry(table.reindex(columns=_NUMBERS), _foot(result, alpha), result.failure, hidden)


def _ratios(name: Any, result: Any, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `table` that are logs of ratios, as ratios with delta-method errors."""
    result = result.fits[0] if isinstance(result, PooledFit) else result
    if not hasattr(result, "exponentiated"):
        raise OptionError(
            f"exponentiate=True needs fits of models with a link, but {name!r} is a "
            f"{type(result).__name__}. Compare their means(...).contrast(), which are ratios."
        )
    table = table[table.index.isin(result.exponentiated(method="wald").index)]
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = {x: np.exp(table[x]) for x in ("estimate", "lower", "upper")}
        return table.assign(**ratios, se=ratios["estimate"] * table["se"])


def _caveats(results: Mapping[Any, Any], entries: Mapping[Any, Entry]) -> list[str]:
    """Why the likelihoods at the foot cannot be compared, and each fit's doubts of its tests."""
    fits = {name: x for name, x in results.items() if isinstance(x, Fit)}
    notes = [f"{name}: {note}" for name, fit in fits.items() for note in fit.caveats]
    likelihoods = {name: x for name, x in fits.items() if "AIC" in entries[name].foot}
    try:
        if len(likelihoods) > 1:
            require_comparable(likelihoods)
    except BayeslongError as error:
        return [*notes, f"Do not compare the log-likelihoods, AIC or BIC. {error}"]
    return notes + density_doubts({name: x.model for name, x in likelihoods.items()})


def _ordered_terms(tables: Sequence[pd.DataFrame], terms: Any) -> list[str]:
    """The `terms` asked for; by default those of the mean, and then those of the other parts."""
    known = list(dict.fromkeys(chain.from_iterable(table.index for table in tables)))
    if terms is None:
        return sorted(known, key=lambda name: "~" in name)
    chosen = []
    for term in [terms] if isinstance(terms, str) else terms:
        own = [x for x in known if x == term] or [x for x in known if _LEVEL.sub("", x) == term]
        if not own:
            raise OptionError(
                f"terms names {show(term)}, which is in none of these results."
                f"{nearest(term, known)} They have {listing(known, 30)}."
            )
        chosen += own
    return list(dict.fromkeys(chosen))


class SideBySide(Summary):
    """The `Summary` that `side_by_side` returns."""

    def __init__(
        self, entries: Mapping[Any, Entry], terms: list[str], below: list[str], notes: list[str]
    ) -> None:
        self._entries, self._terms, self._below = entries, terms, below
        tables = {
            name: entry.table.loc[[x for x in terms if x in entry.table.index]]
            for name, entry in entries.items()
        }
        frame = pd.concat(
            x.reset_index(names="term").assign(model=[name] * len(x)) for name, x in tables.items()
        )[["model", "term", *_NUMBERS]].reset_index(drop=True)
        title, failure = "Estimates side by side", named_failures(entries)
        super().__init__(title, {}, {"": frame}, notes, failure=failure, frame=frame)

    def _cells(self, row: pd.Series, number_format: str, digits: int | None) -> list[str]:
        """An estimate and what stands below it. A last space aligns it with the brackets."""
        estimate, se, lower, upper = numbers.number_texts(row.to_numpy()[:4], number_format)
        texts = {
            "se": f"({se})",
            "interval": f"[{lower}, {upper}]",
            "pvalue": f"{numbers.pvalue_text(row['pvalue'], digits)} ",
        }
        return [f"{estimate} ", *(texts[kind] for kind in self._below)]

    def _blocks(self, digits: int | None, rows: int | None) -> list[Block]:
        number_format = numbers.estimate_format(self.tidy(), digits)
        feet = [entry.foot for entry in self._entries.values()]
        order = ["Model", "Method", "Rows", *["Intervals"] * ("interval" in self._below)]
        lines = [x for x in (*order, "Log-likelihood", "AIC", "BIC") if any(y.get(x) for y in feet)]
        blank, body = [""] * len(self._below), []
        for name, entry in self._entries.items():
            cells = []
            for term in self._terms:
                row = entry.table.loc[term] if term in entry.table.index else None
                cells += ["", *blank] if row is None else self._cells(row, number_format, digits)
            cells += [f"{entry.foot[x]} " if entry.foot.get(x) else "" for x in lines]
            body.append(Column.of(name, cells, holds_numbers=True))
        stub = [label for term in self._terms for label in (term, *blank)] + lines
        return [Block("", [Column.of("", stub)], body, foot=len(lines))]


def side_by_side(
    results: Mapping[Any, Any] | Sequence[Any],
    *,
    terms: str | Sequence[str] | None = None,
    below: str | Sequence[str] = "se",
    exponentiate: bool = False,
    splines: bool = False,
    alpha: float = 0.05,
) -> Summary:
    """Put several fits in one table, with a column for each and a row for each parameter.

    The fits may be of any models, and of different data. If their likelihoods cannot be compared,
    a note says why. To rank models instead, use `compare`.

    Parameters
    ----------
    results : dict or list
        Fits, pooled fits, posteriors or `Estimates`, by the names of their columns. Those of a
        list are numbered.
    terms : str or list of str, optional
        The rows to show, in order. A factor's name stands for all its levels. By default every
        parameter is shown.
    below : {"se", "interval", "pvalue"} or a list of these, default "se"
        What stands below each estimate. A posterior gives its mean and standard deviation.
    exponentiate : bool, default False
        Whether to show rate, risk or odds ratios, as a fit's ``exponentiated`` does. Parameters
        that are not the logs of ratios are then left out.
    splines : bool, default False
        Whether to show the coefficients of splines, even if `terms` does not name them.
    alpha : float, default 0.05
        One less the level of the intervals. `Estimates` keep their own.

    Returns
    -------
    Summary
        It prints, and has ``to_markdown()`` and ``to_latex()``. Its ``to_frame()`` has the columns
        ``model``, ``term``, ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.

    Examples
    --------
    >>> data = bl.datasets.load("dmft")
    >>> families = ["poisson", "negative_binomial"]
    >>> fits = {x: bl.GLM("dmft ~ 1", data, family=x).fit() for x in families}
    >>> bl.side_by_side(fits, terms="Intercept").to_frame()[["model", "estimate", "se"]].round(3)
                   model  estimate     se
    0            poisson     1.201  0.019
    1  negative_binomial     1.201  0.032
    """
    if isinstance(results, list | tuple):
        results = {f"({number})": result for number, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise OptionError("side_by_side takes a dict of results, as in {'a': fit_a, 'b': fit_b}.")
    kinds = [
        choose("below", x, _BELOW) for x in (below if isinstance(below, list | tuple) else [below])
    ]
    alpha, splines = probability("alpha", alpha), flag("splines", splines) or terms is not None
    entries = {name: _entry(name, result, alpha, splines) for name, result in results.items()}
    beneath = " and its ".join(_BELOW[x] for x in kinds)
    notes = [f"Below each estimate is its {beneath}."] if kinds else []
    if flag("exponentiate", exponentiate):
        entries = {
            name: Entry(_ratios(name, results[name], x.table), x.foot, x.failure, [])
            for name, x in entries.items()
        }
        notes.append("Estimates are exponentiated, and their errors are by the delta method.")
    hidden = {name for entry in entries.values() for name in entry.hidden}
    notes += hidden_note(list(hidden), "splines=True")
    shown = _ordered_terms([entry.table for entry in entries.values()], terms)
    return SideBySide(entries, shown, kinds, notes + _caveats(results, entries))
