"""The data sets that come with the package, with their credit and licence.

`list` names them, `describe` explains the columns of one, and `load` reads it. They keep the
licences of their sources, and the package's MIT licence does not cover them.
"""

import builtins
import tomllib
from importlib.resources import files
from typing import Any

import pandas as pd

from bayeslong._options import choose
from bayeslong.results.summary import Summary

__all__ = ["describe", "list", "load"]

_FOLDER = files("bayeslong.datasets") / "data"


def _names() -> builtins.list[str]:
    return sorted(file.name[:-4] for file in _FOLDER.iterdir() if file.name.endswith(".csv"))


def _description(name: str) -> dict[str, Any]:
    return tomllib.loads((_FOLDER / f"{choose('name', name, _names())}.toml").read_text("utf-8"))


def load(name: str) -> pd.DataFrame:
    """Read one of the bundled data sets.

    Parameters
    ----------
    name : str
        The data set, as `bl.datasets.list()` names it.

    Returns
    -------
    pandas.DataFrame
        A fresh copy, which you may change. Repeated measures have a row for each visit.

    Raises
    ------
    OptionError
        If no data set has that name. The message suggests the nearest.

    Examples
    --------
    >>> bl.datasets.load("sleepstudy").head(2)
       Reaction  Days  Subject
    0  249.5600     0      308
    1  258.7047     1      308
    """
    with (_FOLDER / f"{choose('name', name, _names())}.csv").open("rb") as file:
        return pd.read_csv(file)


def describe(name: str) -> Summary:
    """Say what a data set's columns mean, who made it, and under what licence it is shared.

    Parameters
    ----------
    name : str
        The data set, as `bl.datasets.list()` names it.

    Returns
    -------
    Summary
        A card to print. Its `facts` are the authors, the origin with any changes that were made,
        and the licence. Its `notes` explain the columns, and anything that could mislead.

    Examples
    --------
    >>> bl.datasets.describe("sleepstudy").facts["Licence"]
    'GPL >= 2, that of lme4'
    """
    description = _description(name)
    facts = {key.capitalize(): description[key] for key in ("authors", "origin", "licence")}
    notes = [f"{column}: {meaning}" for column, meaning in description["columns"].items()]
    return Summary(
        f"{name}: {description['title']}", facts, {}, notes + description.get("notes", [])
    )


def list() -> pd.DataFrame:
    """List the bundled data sets.

    Returns
    -------
    pandas.DataFrame
        A row for each data set, under its name, with its `title`, its number of `rows`, its
        `authors` and its `licence`.

    Examples
    --------
    >>> bl.datasets.list().loc["epilepsy", "title"]
    'Seizure counts of 59 patients in a trial of progabide'
    """
    rows = {
        name: (
            description["title"],
            len(load(name)),
            description["authors"],
            description["licence"],
        )
        for name in _names()
        if (description := _description(name))
    }
    return pd.DataFrame.from_dict(rows, "index", columns=["title", "rows", "authors", "licence"])
