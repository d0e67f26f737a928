"""The result of a test, and of a model's checks."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from bayeslong.results.summary import WIDTH, Summary, pvalue_phrase

#: The word for the evidence of a p-value below each bound.
_EVIDENCE = ((0.001, "Strong"), (0.05, "Some"), (0.1, "Weak"), (np.inf, "No"))


class TestResult:
    """A test's `statistic`, `pvalue` and `df`, which prints as a sentence saying what they mean.

    Its own `details` are attributes too. It unpacks as SciPy's results do:
    ``statistic, pvalue = result``.

    Parameters
    ----------
    finding
        What a small p-value is evidence of, such as "over-dispersion".
    symbol
        What the statistic is called.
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
        **details: Any,
    ) -> None:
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

    def __repr__(self) -> str:
        df = "" if self.df is None or self.symbol == "z" else f" on {self.df:g} df"
        if self.symbol == "F" and "df_denominator" in self.details:
            df = f" on {self.df:g} and {self.df_denominator:.4g} df"
        p = pvalue_phrase(self.pvalue)
        head = f"{self.name}: {self.symbol} = {self.statistic:.5g}{df}, {p}."
        return "\n".join(textwrap.fill(x, WIDTH) for x in (head, self.conclusion, *self.notes))


class Checks(Summary):
    """The checks that apply to a result, and what they point to.

    Attributes
    ----------
    tests
        Each `TestResult`, by name; ``checks[name]`` gives one too.
    notes
        The verdict, in plain words.
    """

    def __init__(
        self,
        title: str,
        tests: Mapping[str, TestResult],
        notes: Sequence[str],
        tables: Mapping[str, pd.DataFrame] | None = None,
    ) -> None:
        self.tests = dict(tests)
        rows = {name: (test.statistic, test.pvalue) for name, test in tests.items()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "pvalue"])
        super().__init__(title, {}, {"Tests": table, **(tables or {})}, notes)

    def __getitem__(self, name: str) -> TestResult:
        return self.tests[name]


@singledispatch
def fit_checks(fit: Any, alpha: float, **options: Any) -> tuple[dict[str, TestResult], list[str]]:
    """A converged fit's tests and the verdict at level `alpha`, as `bayeslong.checks` registers."""
    raise TypeError(f"No checks are registered for {type(fit).__name__}.")
