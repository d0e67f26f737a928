"""Some functions of the parameters, and the table of their estimates, intervals and tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices, Mask
from bayeslong.families.links import LINKS
from bayeslong.inference import intervals, multiplicity
from bayeslong.inference.mean_function import inverse_link, inverse_link_slope
from bayeslong.inference.uncertainty import Draws, Imputations, Moments, Uncertainty

#: A quantity is estimable if each of its gaps is below this share of its column's size.
_ESTIMABLE_GAP = 1e-6


def estimable(gaps: Array) -> Mask:
    """Whether each row of `MeanFunction.gaps`, or of a combination of them, is zero."""
    return (np.abs(gaps) < _ESTIMABLE_GAP).all(axis=1)


def gaps_of_function(gaps: Array) -> Array:
    """The gaps after a function that is not linear, across which none can cancel another."""
    return np.where(estimable(gaps)[:, None], 0.0, np.full(gaps.shape, np.nan))


@dataclass(frozen=True)
class Quantities:
    """Quantities that are averaged, compared and tested on the scale of `link`.

    Attributes
    ----------
    terms
        A row for each quantity on that scale, as `uncertainty` holds it.
    gaps
        A row for each quantity, which is zero if it is estimable.
    link
        What is reported is the inverse of this link.
    """

    uncertainty: Uncertainty
    terms: Array
    gaps: Array
    link: str = "identity"

    def combined(self, weights: Any) -> "Quantities":
        """The linear combinations in the rows of `weights`, on the same scale."""
        size = weights.shape[0] * self.terms.shape[1]
        enforce_limit("DRAW_CELLS", size, "Contrasts times parameters or draws", "Ask for fewer.")
        weights = sparse.csr_array(weights)  # so that a weight of zero keeps a NaN out
        return replace(self, terms=weights @ self.terms, gaps=weights @ self.gaps)

    def on_scale(self, link: str) -> "Quantities":
        """The same quantities, to be compared on the scale of another `link`."""
        if link == self.link:
            return self
        transformed, apply = self.uncertainty.transformed, LINKS[link].apply
        old = partial(inverse_link, self.link), partial(inverse_link_slope, self.link)
        with np.errstate(all="ignore"):
            reported = transformed(self.terms, *old)
            terms = transformed(reported, apply, lambda x: 1 / inverse_link_slope(link, apply(x)))
        return replace(self, terms=terms, gaps=gaps_of_function(self.gaps), link=link)

    @property
    def _known_terms(self) -> Array:
        return np.where(estimable(self.gaps)[:, None], self.terms, np.nan)

    @property
    def draws(self) -> Array:
        """A posterior's draws of what is reported, with a column for each quantity."""
        return inverse_link(self.link, self._known_terms.T)

    def table(
        self, alpha: float, null: Array | None, adjust: str, families: Sequence[Indices]
    ) -> pd.DataFrame:
        """Estimates and intervals, with tests if there are `null` values on the scale of `link`."""
        uncertainty, terms = self.uncertainty, self._known_terms
        with np.errstate(all="ignore"):
            if isinstance(uncertainty, Draws):
                return self._posterior_table(alpha, null, adjust, families)
            if not isinstance(uncertainty, Imputations):
                return self._wald_table(uncertainty.moments(terms), alpha, null, adjust, families)
            moments, fmi = uncertainty.pooled(terms)
            return self._wald_table(moments, alpha, null, adjust, families).assign(fmi=fmi)

    def _wald_table(
        self,
        moments: Moments,
        alpha: float,
        null: Array | None,
        adjust: str,
        families: Sequence[Indices],
    ) -> pd.DataFrame:
        value, se, df = moments.value, moments.se, moments.df
        statistic = (value - (0.0 if null is None else null)) / np.where(se > 0, se, np.nan)
        pvalue, multiplier = intervals.t_pvalue(statistic, df), intervals.t_multiplier(df, alpha)
        for rows in families if adjust != "none" else ():
            if len(rows := rows[np.isfinite(pvalue[rows])]):
                family = Moments(value[rows], moments.root[rows], df[rows])
                adjusted = multiplicity.adjusted(adjust, statistic[rows], family, alpha)
                pvalue[rows], multiplier[rows] = adjusted
        ends = np.array([value - multiplier * se, value + multiplier * se])
        if self.link == "inverse":  # the mean is infinite where the predictor changes sign
            ends = np.where(ends * value < 0, np.copysign(0.0, value), ends)
        lower, upper = np.sort(inverse_link(self.link, ends), axis=0)
        columns = {
            "estimate": inverse_link(self.link, value),
            "se": se * np.abs(inverse_link_slope(self.link, value)),
            "df": df,
            "lower": lower,
            "upper": upper,
        }
        tests = {} if null is None else {"statistic": statistic, "pvalue": pvalue}
        return pd.DataFrame(columns | tests)

    def _posterior_table(
        self, alpha: float, null: Array | None, adjust: str, families: Sequence[Indices]
    ) -> pd.DataFrame:
        draws, known = self.draws, estimable(self.gaps)
        lower, upper = intervals.central_limits(draws, alpha)
        for rows in families if adjust != "none" else ():
            if len(rows := rows[known[rows]]) > 1:
                lower[rows], upper[rows] = multiplicity.simultaneous_limits(draws[:, rows], alpha)
        columns = {
            "estimate": draws.mean(axis=0),
            "se": draws.std(axis=0, ddof=1),
            "df": np.nan,
            "lower": lower,
            "upper": upper,
        }
        if null is not None:
            above, below = ((sign * (self.terms.T - null) > 0).mean(axis=0) for sign in (1, -1))
            columns["p_direction"] = np.where(known, np.maximum(above, below), np.nan)
        return pd.DataFrame(columns)
