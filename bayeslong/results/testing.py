"""The result of a test, and of a model's checks."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from bayeslong.results.summary import Reportable, Summary, pvalue_phrase
from bayeslong.results.writing.formats import WIDTH

#: The word for the evidence of a p-value below each bound.
_EVIDENCE = ((0.001, "Strong"), (0.05, "Some"), (0.1, "Weak"), (np.inf, "No"))


class TestResult(Reportable):
    """The result of a test, which prints as a sentence saying what it means.

    It unpacks as SciPy's results do: ``statistic, pvalue = result``. Whatever else a test
    documents is an attribute too.

    Attributes
    ----------
    statistic, pvalue : float
        The test's statistic, and its p-value.
    df : float or None
        The degrees of freedom, if it has any.
    notes : list of str
        Any caveats.
    """

    __test__ = False  # pytest would otherwise collect it, because of its name

    def __init__(
        self,
        name: str,
        statistic: float,
        pvalue: float,
        df: float | None,
        *,
        finding: str,
        symbol: str = "chi2",
        notes: Sequence[str] = (),
        failure: str | None = None,
        **details: Any,
    ) -> None:
        """A small p-value is evidence of the `finding`, and `symbol` names the statistic.

        `failure` is that of a fit which did not converge.
        """
        self.failure = failure
        self.name, self.statistic, self.pvalue, self.df = name, float(statistic), float(pvalue), df
        self.finding, self.symbol, self.notes, self.details = finding, symbol, list(notes), details
        vars(self).update(details)

    def __getattr__(self, name: str) -> Any:
        names = ", ".join(vars(self).get("details", ())) or "none"
        raise AttributeError(f"This test has no {name!r}. Its own details are: {names}.")

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    @property
    def conclusion(self) -> str:
        """The p-value in words."""
        if np.isnan(self.pvalue):
            return "No p-value is available."
        strength = next(word for bound, word in _EVIDENCE if self.pvalue < bound)
        return f"{strength} evidence of {self.finding}."

    @property
    def _df(self) -> float:
        """The degrees of freedom that a report gives; NaN if they do not apply."""
        return np.nan if self.df is None or self.symbol == "z" else float(self.df)

    def __repr__(self) -> str:
        df = "" if np.isnan(self._df) else f" on {self.df:g} df"
        if self.symbol == "F" and "df_denominator" in self.details:
            df = f" on {self.df:g} and {self.df_denominator:.4g} df"
        p = pvalue_phrase(self.pvalue)
        head = f"{self.name}: {self.symbol} = {self.statistic:.5g}{df}, {p}."
        lines = filter(None, (self.failure, head, self.conclusion, *self.notes))
        return "\n".join(textwrap.fill(x, WIDTH) for x in lines)

    def as_summary(self) -> Summary:
        numbers = {"statistic": self.statistic, "df": self._df, "pvalue": self.pvalue}
        table = pd.DataFrame(numbers, pd.Index([self.name], name="test"))
        if self.symbol == "F" and "df_denominator" in self.details:
            table.insert(2, "df_denominator", float(self.df_denominator))
        shown = table.rename(columns={"statistic": self.symbol}).reset_index(drop=True)
        tables, notes = {"": shown.dropna(axis=1)}, [self.conclusion, *self.notes]
        return Summary(
            self.name, {}, tables, notes, failure=self.failure, frame=table.reset_index()
        )


class Checks(Summary):
    """The checks that apply to a result, and what they point to.

    Attributes
    ----------
    tests : dict
        Each `TestResult`, by name; ``checks[name]`` gives one too.
    notes : list of str
        The verdict, in plain words.
    """

    def __init__(
        self,
        title: str,
        tests: Mapping[str, TestResult],
        notes: Sequence[str],
        tables: Mapping[str, pd.DataFrame] | None = None,
        *,
        failure: str | None = None,
    ) -> None:
        self.tests = dict(tests)
        rows = {name: (test.statistic, test.pvalue) for name, test in tests.items()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "pvalue"])
        tables = {"Tests": table, **(tables or {})}
        super().__init__(title, {}, tables, notes, failure=failure)

    def __getitem__(self, name: str) -> TestResult:
        return self.tests[name]


@singledispatch
def fit_checks(fit: Any, alpha: float, **options: Any) -> tuple[dict[str, TestResult], list[str]]:
    """A converged fit's tests and the verdict at level `alpha`, as `bayeslong.checks` registers."""
    raise TypeError(f"No checks are registered for {type(fit).__name__}.")
