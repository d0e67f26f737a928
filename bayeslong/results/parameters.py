"""Which parameters a table shows, and under which headings."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslong._messages import plural
from bayeslong.inference.estimate import Estimate
from bayeslong.results.interface import Modelled

#: A call of one of the formulas' unpenalised splines, in a term's label.
_SPLINE_CALL = re.compile(r"(?<![\w.])(bs|ns|cr|cs|cc)\(")


def spline_coefficients(model: Modelled, estimate: Estimate) -> list[str]:
    """The coefficients of every spline, penalised or not. Singly they mean nothing."""
    terms = [x for term, x in model.terms().items() if len(x) > 1 and _SPLINE_CALL.search(term)]
    hidden = set(estimate.spline_names).union(*terms)
    return [name for name in estimate.names if name in hidden]


def hidden_note(hidden: Sequence[str], remedy: str = "summary(splines=True)") -> list[str]:
    """A sentence that says how to see the `hidden` coefficients, if there are any."""
    count = plural(len(hidden), "spline coefficient")
    return [f"The table leaves out {count}, which {remedy} shows."] if hidden else []


def tables_by_part(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each part of a model under its own heading, without their prefix ``part~``."""
    prefixes = (name.partition("~") for name in table.index)
    parts = [part if tilde and part.isidentifier() else "mean" for part, tilde, _ in prefixes]
    return {
        str(part).capitalize(): rows.rename(index=lambda x, p=part: x.removeprefix(f"{p}~"))
        for part, rows in table.groupby(np.array(parts, dtype=object), sort=False)
    }


def without_rows(tables: dict[str, pd.DataFrame], names: Sequence[str]) -> dict[str, pd.DataFrame]:
    """`tables` without these parameters, whether or not they have lost their prefixes."""
    labels = {*names, *(name.partition("~")[2] for name in names)}
    return {heading: table[~table.index.isin(labels)] for heading, table in tables.items()}


def untested(tables: dict[str, pd.DataFrame]) -> list[str]:
    """The parameters that `tables` list without a test, as they do a standard deviation."""
    names = (name for table in tables.values() if "pvalue" not in table for name in table.index)
    return [name for name in names if "~" in str(name)]


def tidy_parameters(table: pd.DataFrame, untested: Sequence[str] = ()) -> pd.DataFrame:
    """A table by parameter, with the columns that the tidy frames of all fits share."""
    table = table.rename(columns={"z": "statistic", "t": "statistic"})
    table.loc[table.index.isin(untested), ["df", "statistic", "pvalue"]] = np.nan
    first = ["estimate", "se", "df", "statistic", "pvalue", "lower", "upper"]
    return table[first + [x for x in table if x not in first]].reset_index(names="term")
