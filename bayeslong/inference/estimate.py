"""The numbers that a fit consists of."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayeslong._typing import Array

#: Stands in for an infinite logit or logarithm: exp(-40) is lost beside 1 in double precision.
EDGE = 40.0


@dataclass(frozen=True)
class Estimate:
    """Everything that fitting found, as plain data. A fit is a model and one of these.

    Attributes
    ----------
    names, values
        The parameters, on the user's scale. One on its boundary may be infinite, and one that
        then has no meaning is NaN.
    root
        The covariance is ``root @ root.T``. A root keeps twice the digits of the covariance, which
        matters for badly scaled columns. Rows of `boundary` parameters are zero.
    llf, df
        The log-likelihood (None if the method has none) and the effective number of parameters.
    options
        The arguments of ``fit()``, so that a refit can repeat them.
    errors
        How the standard errors were found, as the summary words it.
    df_resid
        If not None, tests and intervals use Student's t with these degrees of freedom, unless
        the model's ``denominator_df`` gives each contrast its own.
    boundary
        Parameters on the edge of their range, which have no standard error.
    notes
        Sentences for the summary. They name no subject or row, since they are shared with
        ``save(data=False)``.
    extras, private
        A model's own results: numbers, text, arrays, lists and dicts with text keys. `private`
        holds whatever concerns single subjects or rows, and ``save(data=False)`` leaves it out.
    """

    names: list[str]
    values: Array
    root: Array
    llf: float | None
    df: float
    converged: bool
    iterations: int = 0
    reason: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    errors: str = "observed information"
    df_resid: float | None = None
    boundary: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)
    private: dict[str, Any] = field(default_factory=dict)

    @property
    def finite(self) -> Array:
        """`values`, with stand-ins for those that are infinite or have no meaning."""
        return np.nan_to_num(self.values, nan=0.0, posinf=EDGE, neginf=-EDGE)

    @property
    def common_df(self) -> float:
        """`df_resid`, or infinity where tests use the normal distribution."""
        return np.inf if self.df_resid is None else self.df_resid

    @property
    def df_method(self) -> str | None:
        """The method that gives each contrast its own degrees of freedom, if there is one."""
        return self.extras.get("df_method")

    @property
    def spline_names(self) -> list[str]:
        """The coefficients of splines, which tables and plots show as curves instead."""
        return [name for x in self.extras.get("smooths", {}).values() for name in x["names"]]

    def effective_count(self, names: list[str]) -> float:
        """How many `names` there are, with each whole curve among them counted by its edf."""
        curves = [
            x for x in self.extras.get("smooths", {}).values() if set(x["names"]) <= set(names)
        ]
        return max(len(names) + sum(x["edf"] - len(x["names"]) for x in curves), 1)

    def at(self, values: Array) -> "Estimate":
        """The same estimate, moved to other parameter values."""
        return replace(self, values=values)

    def with_doubts(self, doubts: list[str]) -> "Estimate":
        """With sentences that its summary shows and that ``fit()`` warns of."""
        if not doubts:
            return self
        extras = self.extras | {"doubts": [*self.extras.get("doubts", []), *doubts]}
        return replace(self, notes=[*self.notes, *doubts], extras=extras)

    def with_boundary(self, names: list[str], sentence: str) -> "Estimate":
        """With more parameters on the `boundary`, and the `sentence` that says so, if any."""
        if not sentence:
            return self
        extras = self.extras | {"boundary": f"{self.extras.get('boundary', '')} {sentence}".strip()}
        boundary = [*self.boundary, *names]
        return replace(self, boundary=boundary, notes=[*self.notes, sentence], extras=extras)

    def with_advice(self, advice: list[str]) -> "Estimate":
        """With what a model's ``small_sample_advice`` is to say."""
        return replace(self, extras=self.extras | {"advice": advice})
