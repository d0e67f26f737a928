"""What Nadarajah's tables share: their data, their models and their printed figures."""

import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayeslong as bl

_PRINTED = tomllib.loads(Path(__file__).with_name("printed.toml").read_text(encoding="utf-8"))


def grid(number: str, last_setting: str, headings: Iterable[str]) -> str:
    """A table's printed rows, under their headings."""
    return f"true working rho {last_setting} | {' '.join(headings)}\n{_PRINTED[number]}"


def _skewed_errors(
    subjects: int, visits: int, correlation: str, rho: float, rng: np.random.Generator
) -> Any:
    """The recursions of section 3.7. Their innovations have variance 2, and begin at time 0."""
    innovations = rng.chisquare(1, (subjects, visits + 1)) - 1
    errors = innovations.copy()
    if correlation == "exchangeable":
        errors += rho * innovations[:, :1]
    elif correlation == "ma1":
        errors[:, 1:] += rho * innovations[:, :-1]
    elif correlation == "ar1":
        for t in range(visits):
            errors[:, t + 1] += rho * errors[:, t]
    return errors[:, 1:]


@dataclass(frozen=True)
class Design:
    """The part of a design that a whole table shares.

    Attributes
    ----------
    response
        "counts", "over-dispersed counts", "normal errors" or "skewed errors".
    stationary
        Whether the covariates are constant in time.
    """

    response: str
    stationary: bool = True
    subjects: int = 100
    visits: int = 4

    @property
    def has_counts(self) -> bool:
        return self.response.endswith("counts")

    @property
    def family(self) -> str:
        return "poisson" if self.has_counts else "gaussian"

    @property
    def title(self) -> str:
        return self.response + ("" if self.stationary else ", changing covariates")

    def draw(
        self, panel: Callable[..., pd.DataFrame], true: str, rho: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        """One data set, from a `panel` of `bayeslong.simulate`, with the `true` correlation."""
        options = {"visits": self.visits, "stationary": self.stationary, "random_seed": rng}
        if self.response == "over-dispersed counts":
            options["dispersion"] = 0.25
        data = panel(self.subjects, correlation=true, rho=rho, **options)
        if self.response == "skewed errors":
            truth = pd.Series(data.attrs["truth"])
            errors = _skewed_errors(self.subjects, self.visits, true, rho, rng)
            data["y"] = data[truth.index] @ truth + errors.ravel()
        return data

    def model(self, data: pd.DataFrame, working: str, kind: Any = bl.GEE, **options: Any) -> Any:
        """Counts whose means change have the correlations of section 3.4, where those exist."""
        thinned = self.has_counts and working in ("ar1", "exchangeable")
        return kind(
            "y ~ 0 + " + " + ".join(data.attrs["truth"]),
            data,
            subject="subject",
            time="visit",
            family=self.family,
            correlation=working,
            stationary=self.stationary or not thinned,
            **options,
        )
