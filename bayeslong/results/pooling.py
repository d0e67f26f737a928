"""Rubin's rules, for the analyses of multiply imputed data."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, warn
from bayeslong._options import probability
from bayeslong._typing import Array
from bayeslong.errors import ConvergenceWarning, OptionError
from bayeslong.inference import intervals
from bayeslong.inference.uncertainty import DeltaMethod, Imputations, Moments
from bayeslong.results.fit import Fit
from bayeslong.results.parameters import tidy_parameters
from bayeslong.results.questions.asking import parameter_estimates
from bayeslong.results.questions.estimates import Description, Estimates
from bayeslong.results.signatures import documented_like
from bayeslong.results.summary import Reportable, Summary

_SPLINES = (
    "The coefficients of a spline mean something else in each imputation if its knots move, so "
    "they are not shown. Pool the curve with means(x, at=...)."
)


def _failure(converged: Sequence[bool]) -> str | None:
    if not (failed := [k + 1 for k, each in enumerate(converged) if not each]):
        return None
    return f"NOT CONVERGED: the fit of imputation {listing(failed)}. Do not report these results."


class PooledFit(Reportable):
    """The parameters of several `fits`, pooled by Rubin's rules; see `pool`."""

    def __init__(self, fits: Sequence[Fit[Any]]) -> None:
        self.fits, self._names = list(fits), fits[0].estimate.names
        self._imputations = Imputations([DeltaMethod(fit.model, fit.estimate) for fit in fits])
        self.failure = _failure([fit.converged for fit in fits])
        if self.failure is not None:
            warn(self.failure, ConvergenceWarning)

    @cached_property
    def _pooled(self) -> tuple[Moments, Array]:
        return self._imputations.pooled(self._imputations.parameters())

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._names, name=name, copy=True)

    @property
    def converged(self) -> bool:
        """Whether every fit converged."""
        return self.failure is None

    @property
    def params(self) -> pd.Series:
        """The average of the fits' estimates."""
        return self._series(self._pooled[0].value, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is on its boundary in any fit."""
        return self._series(self._pooled[0].se, "se")

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of Barnard and Rubin (1999)."""
        return self._series(self._pooled[0].df, "df")

    @property
    def fmi(self) -> pd.Series:
        """The fraction of the information on each parameter that is missing."""
        return self._series(self._pooled[1], "fmi")

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.bse).rename("t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each parameter being zero."""
        pvalues = intervals.t_pvalue(self.tvalues.to_numpy(), self._pooled[0].df)
        return self._series(pvalues, "pvalue")

    @documented_like(Fit.cov_params)
    def cov_params(self) -> pd.DataFrame:
        """Give the total covariance of the estimates: that within the fits, and that between."""
        root = self._pooled[0].root
        return pd.DataFrame(root @ root.T, self._names, self._names)

    @documented_like(Fit.conf_int)
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Find Student's confidence intervals of the pooled parameters."""
        multiplier = intervals.t_multiplier(self._pooled[0].df, probability("alpha", alpha))
        half_width = multiplier * self.bse
        return pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})

    @property
    def _facts(self) -> dict[str, str]:
        return {"Model": self.fits[0].model.formula, "Pooled": f"{len(self.fits)} imputations"}

    @documented_like(Fit.contrast)
    def contrast(self, hypotheses: Any, *, adjust: str = "none", alpha: float = 0.05) -> Estimates:
        base = Description("", "estimate", self._facts, failure=self.failure)
        return parameter_estimates(self._imputations, self._names, hypotheses, base, adjust, alpha)

    @documented_like(Fit.summary)
    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the pooled estimates, with their tests, intervals and missing information."""
        first, notes = self.fits[0], []
        if edge := list(dict.fromkeys(name for fit in self.fits for name in fit.boundary)):
            notes.append(f"{listing(edge)} is on its boundary in some fits, so it has no error.")
        notes += [_SPLINES] * bool(first.spline_coefficients)
        facts = self._facts | {"Intervals": f"{100 * (1 - alpha):g}%, by Rubin's rules"}
        columns = [self.params, self.bse, self.df, self.tvalues, self.pvalues]
        table = pd.concat([*columns, self.conf_int(alpha), self.fmi], axis=1)
        table = table.drop(first.spline_coefficients)
        tables, frame = {"Parameters": table}, tidy_parameters(table)
        return Summary(first.model.title, facts, tables, notes, failure=self.failure, frame=frame)

    def as_summary(self) -> Summary:
        return self.summary()

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<PooledFit: {self.fits[0].model.formula}, {len(self.fits)} imputations{state}>"


def _require_one_model(models: Sequence[Any]) -> None:
    first, *others = (f"{x.title}, {x.formula}" for x in models)
    for number, other in enumerate(others, 2):
        if other != first:
            raise OptionError(
                f"Imputation {number} has another model ({other}) than the first ({first}). Fit "
                "the same model to each."
            )


def _pooled_fits(fits: Sequence[Fit[Any]]) -> PooledFit:
    _require_one_model([fit.model for fit in fits])
    names = fits[0].estimate.names
    for number, fit in enumerate(fits, 1):
        if fit.estimate.names != names:
            odd = sorted(set(names) ^ set(fit.estimate.names)) or fit.estimate.names
            raise OptionError(
                f"Imputation {number} and the first differ in the parameters {listing(odd)}. Each "
                "factor must have the same levels, in the same order, in every data set."
            )
    return PooledFit(fits)


def _question(table: Estimates) -> tuple[Any, ...]:
    description = table.description
    return description.title, description.facts.get("Averaged over"), table.quantities.link


def _pooled_estimates(tables: Sequence[Estimates]) -> Estimates:
    first, fits = tables[0], [table.quantities.uncertainty for table in tables]
    if not all(isinstance(fit, DeltaMethod) for fit in fits):
        raise OptionError(
            "Rubin's rules take the estimates of classical fits, once. For posteriors, stack the "
            "draws of all the imputations instead: pd.concat(x.draws for x in estimates)."
        )
    imputations = Imputations([fit for fit in fits if isinstance(fit, DeltaMethod)])
    _require_one_model([fit.model for fit in imputations.fits])
    for number, table in enumerate(tables, 1):
        same_rows = table.labels.astype(object).equals(first.labels.astype(object))
        if not same_rows or _question(table) != _question(first):
            raise OptionError(
                f"Imputation {number} has other estimates than the first. Ask each fit the same "
                "question, and give the values of any numeric label with at=."
            )
    quantities = replace(
        first.quantities,
        uncertainty=imputations,
        terms=np.hstack([table.quantities.terms for table in tables]),
        gaps=np.hstack([table.quantities.gaps for table in tables]),
    )
    descriptions = [table.description for table in tables]
    facts = {
        key: value
        + " (in the first imputation)" * any(x.facts.get(key) != value for x in descriptions)
        for key, value in first.description.facts.items()
    }
    description = replace(
        first.description,
        facts=facts | {"Pooled": f"{len(tables)} imputations, by Rubin's rules"},
        failure=_failure([x.failure is None for x in descriptions]),
        not_estimable=max((x.not_estimable for x in descriptions), key=len),
    )
    return replace(first, quantities=quantities, description=description)


def pool(fits: Iterable[Fit[Any]] | Iterable[Estimates]) -> Any:
    """Pool the analyses of multiply imputed data by Rubin's (1987) rules.

    The degrees of freedom are those of Barnard and Rubin (1999), from the fits' own. Where the
    fits use z those are infinite; the R package mice would take the residual degrees of freedom.

    Parameters
    ----------
    fits : list of Fit, or list of Estimates
        One model fitted to each of two or more completed data sets, or the same ``means``,
        ``slopes`` or ``contrast`` of each of those fits.

    Returns
    -------
    PooledFit or Estimates
        A `PooledFit` has ``params``, ``bse``, ``df``, ``pvalues``, ``fmi``, ``conf_int()``,
        ``contrast()`` and ``summary()``. Pooled `Estimates` gain a column ``fmi``, and can still
        be compared and plotted. They are pooled on the scale of their intervals, so a ratio is
        pooled as its logarithm.

    Notes
    -----
    The coefficients of ``poly()``, ``scale()`` or a spline of an imputed column mean something
    different in each data set, so pool their means or slopes instead. Variance components are
    pooled as they are reported, with symmetric intervals.

    References
    ----------
    Rubin (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. Biometrika.

    Examples
    --------
    >>> completed = [pd.DataFrame({"y": [1.0, 2.0, 3.0, imputed]}) for imputed in (2.0, 4.0, 6.0)]
    >>> pooled = bl.pool([bl.GLM("y ~ 1", data).fit() for data in completed])
    >>> round(float(pooled.params["Intercept"]), 2)
    2.5
    """
    several = isinstance(fits, Iterable) and not isinstance(fits, str | pd.DataFrame)
    given: list[Any] = (
        list(fits.values() if isinstance(fits, dict) else fits) if several else [fits]
    )
    if not any(all(isinstance(x, kind) for x in given) for kind in (Fit, Estimates)):
        kinds = listing(dict.fromkeys(type(x).__name__ for x in given))
        raise OptionError(f"pool takes a list of fits, or a list of Estimates, not {kinds}.")
    if len(given) < 2:
        raise OptionError(
            f"pool needs the results of two or more imputed data sets, but was given {len(given)}."
        )
    return _pooled_fits(given) if isinstance(given[0], Fit) else _pooled_estimates(given)
