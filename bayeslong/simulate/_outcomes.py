"""What an analysis returns, as rows of numbers."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing
from bayeslong.errors import EstimationError, OptionError
from bayeslong.results.fit import Fit
from bayeslong.results.posterior import Posterior
from bayeslong.results.questions.estimates import Estimates
from bayeslong.results.testing import Checks, TestResult

FIELDS = ("estimate", "se", "lower", "upper", "statistic", "pvalue", "truth")

#: The fields of each named outcome.
Outcomes = dict[str, dict[str, float]]

_SYNONYMS = {"mean": "estimate", "sd": "se"}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) or (isinstance(value, np.ndarray) and not value.ndim)


def _of_frame(table: pd.DataFrame) -> Outcomes:
    if "estimate" not in table:
        table = table.rename(columns=_SYNONYMS)
    fields = [name for name in FIELDS if name in table]
    if not fields or not table.index.is_unique:
        raise OptionError(
            "A frame from the analysis needs one row for each name in its index, and some of the "
            f"columns {listing(FIELDS)}. This one has the columns {listing(table.columns)}."
        )
    rows = table[fields].to_numpy(dtype=float).tolist()
    return {
        str(name): dict(zip(fields, row, strict=True))
        for name, row in zip(table.index, rows, strict=True)
    }


def _of_fit(fit: Fit, alpha: float) -> Outcomes:
    if not fit.converged:
        raise EstimationError(f"The fit did not converge: {fit.estimate.reason}.")
    columns = [fit.params, fit.bse, *fit.conf_int(alpha).to_numpy().T, fit.tvalues, fit.pvalues]
    rows = np.column_stack(columns).tolist()
    return {
        name: dict(zip(FIELDS, row, strict=False))
        for name, row in zip(fit.params.index, rows, strict=True)
    }


def _of_estimates(estimates: Estimates) -> Outcomes:
    if (failure := estimates.description.failure) is not None:
        raise EstimationError(failure)
    return _of_frame(estimates.frame.set_axis(estimates.row_names))


def outcomes(result: Any, alpha: float, name: str | None = None) -> Outcomes:
    """The outcomes in `result`. Under a `name`, several are called ``"name: part"``."""
    if _is_number(result):
        return {name or "value": {"estimate": float(result)}}
    if isinstance(result, Fit):
        by_name = _of_fit(result, alpha)
    elif isinstance(result, Posterior):
        by_name = _of_frame(result.summary(alpha=alpha))
    elif isinstance(result, Estimates):
        by_name = _of_estimates(result)
    elif isinstance(result, Checks):
        by_name = outcomes(result.tests, alpha)
    elif isinstance(result, pd.DataFrame):
        by_name = _of_frame(result)
    elif isinstance(result, Mapping | pd.Series):
        items = dict(result.items())
        if items and all(key in FIELDS and _is_number(value) for key, value in items.items()):
            return {name or "value": {key: float(value) for key, value in items.items()}}
        by_name = {}
        for key, value in items.items():
            by_name |= outcomes(value, alpha, str(key))
    elif isinstance(result, TestResult) or _is_number(getattr(result, "pvalue", None)):
        statistic = getattr(result, "statistic", np.nan)
        test = {"statistic": float(statistic), "pvalue": float(result.pvalue)}
        return {name or (result.name if isinstance(result, TestResult) else "test"): test}
    else:
        raise OptionError(
            f"The analysis gave a {type(result).__name__}. Return a fit, a posterior, a test, a "
            f"number, a frame with some of the columns {listing(FIELDS)}, or a dict of those."
        )
    return by_name if name is None else {f"{name}: {part}": row for part, row in by_name.items()}
