"""Numbers as text. All those of one column get the same decimals, so that their points align."""

import numpy as np
import pandas as pd

from bayeslong._typing import Array

#: What stands for a number that does not exist.
MISSING = "-"
#: The columns that are in the unit of the estimates, and so share their decimals.
_ONE_UNIT = ("estimate", "mean", "observed", "se", "sd", "lower", "upper")
#: The decimals of some columns that have no unit.
_DECIMALS = {"z": 3, "t": 3, "ess_bulk": 0, "ess_tail": 0}
#: A column is written with exponents if it would need more digits on either side of the point.
_MOST_DIGITS = 8
#: An error that is a smaller share than this of the largest is only rounding.
_ROUNDING = 1e-13


def pvalue_text(value: float, digits: int | None = None) -> str:
    """A p-value as a table shows it. It keeps three decimals if `digits` asks for fewer."""
    decimals = 4 if digits is None else max(digits, 3)
    if np.isnan(value):
        return MISSING
    return (
        f"<{10.0**-decimals:.{decimals}f}" if value < 10.0**-decimals else f"{value:.{decimals}f}"
    )


def _sizes(values: Array) -> Array:
    """The absolute values that are neither zero nor infinite."""
    return np.abs(values[np.isfinite(values) & (values != 0)])


def _format_for(values: Array, precision: float) -> str:
    """Two to four decimals, or more if a number of the size `precision` needs them."""
    exponent = int(np.floor(np.log10(precision)))
    decimals = max(int(np.clip(3 - exponent, 2, 4)), 2 - exponent)
    is_long = decimals > _MOST_DIGITS or _sizes(values).max(initial=0) >= 10**_MOST_DIGITS
    return ".3e" if is_long else f".{decimals}f"


def _column_format(values: Array, digits: int | None) -> str:
    """The format of a column that stands alone, which its typical value decides."""
    sizes = _sizes(values)
    if (sizes == sizes.round()).all() and (sizes < 10**_MOST_DIGITS).all():
        return ".0f"
    if digits is not None:
        return f".{digits}f"
    return _format_for(values, max(np.median(sizes), sizes.max() / 1000))


def estimate_format(table: pd.DataFrame, digits: int | None) -> str:
    """The one format of a table's estimates, errors and limits, which its least error decides."""
    if digits is not None:
        return f".{digits}f"
    values = table.loc[:, table.columns.isin(_ONE_UNIT)].select_dtypes("floating")
    columns = {name: column.to_numpy(float, na_value=np.nan) for name, column in values.items()}
    errors = columns.get("se", columns.get("sd"))
    if errors is None and {"lower", "upper"} <= columns.keys():
        with np.errstate(invalid="ignore"):
            errors = (columns["upper"] - columns["lower"]) / 4
    every = values.to_numpy(float, na_value=np.nan).ravel()
    if errors is None or not len(sizes := _sizes(errors)):
        return _column_format(every, None)
    return _format_for(every, sizes[sizes > _ROUNDING * np.median(sizes)].min())


def number_texts(values: Array, number_format: str) -> list[str]:
    """`values` in one format, without a minus sign on zero."""
    return [MISSING if np.isnan(x) else format(x, f"z{number_format}") for x in values]


def column_texts(table: pd.DataFrame, digits: int | None) -> list[list[str]]:
    """The text of each column. What is not a floating-point number is left as it is."""
    shared, texts = estimate_format(table, digits), []
    for name, column in table.items():
        if column.dtype.kind != "f":
            texts.append(
                [MISSING if x else str(y) for x, y in zip(column.isna(), column, strict=True)]
            )
            continue
        values = column.to_numpy(float, na_value=np.nan)
        if name == "pvalue":
            texts.append([pvalue_text(x, digits) for x in values])
        elif name in _ONE_UNIT:
            texts.append(number_texts(values, shared))
        elif name in _DECIMALS:
            decimals = _DECIMALS[name] if digits is None else min(digits, _DECIMALS[name])
            texts.append(number_texts(values, f".{decimals}f"))
        else:
            texts.append(number_texts(values, _column_format(values, digits)))
    return texts
