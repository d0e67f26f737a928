"""The statistic of two nested models, with its distribution under the null hypothesis."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.nested.boundary import mixture_pvalue

#: The level at which readers judge a p-value. Doubts are raised where it could mislead them.
USUAL_LEVEL = 0.05

PENALISED_SPLINE = (
    "A penalised spline is counted by its effective degrees of freedom, so the p-value is "
    "approximate."
)


@dataclass
class Statistic:
    """A statistic, and the distribution that it has under the null hypothesis.

    Attributes
    ----------
    value, df
        The statistic is chi-square on `df`, unless one of the next two says otherwise.
    weights
        If some parameters are on a boundary, those of the chi-squares on ..., df - 1 and df.
    df_resid
        If not None, ``value / df`` is F on `df` and these degrees of freedom.
    is_f
        Whether it is reported as that F.
    notes, doubts
        Sentences for the result. The `doubts` are also given as warnings.
    """

    value: float
    df: float
    weights: Array = field(default_factory=lambda: np.ones(1))
    df_resid: float | None = None
    is_f: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def mixture(self) -> dict[float, float]:
        """The weight of each chi-square, by its degrees of freedom."""
        last = len(self.weights) - 1
        return {self.df - (last - k): float(weight) for k, weight in enumerate(self.weights)}

    @property
    def pvalue(self) -> float:
        if self.df_resid is not None:
            return float(scipy.stats.f.sf(self.value / self.df, self.df, self.df_resid))
        return mixture_pvalue(self.value, list(self.mixture), self.weights)
