"""Real data sets that come with the package, with their credit and licence."""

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
    """A fresh copy of one data set."""
    with (_FOLDER / f"{choose('name', name, _names())}.csv").open("rb") as file:
        return pd.read_csv(file)


def describe(name: str) -> Summary:
    """A data set's columns, authors, origin and licence."""
    description = _description(name)
    facts = {key.capitalize(): description[key] for key in ("authors", "origin", "licence")}
    notes = [f"{column}: {meaning}" for column, meaning in description["columns"].items()]
    return Summary(
        f"{name}: {description['title']}", facts, {}, notes + description.get("notes", [])
    )


def list() -> pd.DataFrame:
    """The title, rows, authors and licence of each data set."""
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
