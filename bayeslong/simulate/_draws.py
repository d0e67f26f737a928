"""What the designs share."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import show
from bayeslong._typing import Array
from bayeslong.errors import OptionError


def number(option: str, value: Any, least: float = -np.inf, below: float = np.inf) -> float:
    """Return `value` if it is a finite number from `least` up to, but not including, `below`."""
    if isinstance(value, Real) and np.isfinite(float(value)) and least <= float(value) < below:
        return float(value)
    lower = f", {least:g} or more" if least > -np.inf else ""
    upper = f", below {below:g}" if below < np.inf else ""
    raise OptionError(f"{option}={show(value)} must be a finite number{lower}{upper}.")


def numbers(option: str, values: Any, size: int | None = None) -> Array:
    """Return `values` if they are finite numbers, `size` of them if that is given."""
    array = np.array([number(option, value) for value in np.ravel(np.array(values, dtype=object))])
    if not len(array) or size not in (None, len(array)):
        raise OptionError(f"{option}={show(values)} must hold {size or 'one or more'} numbers.")
    return array


def draw_counts(mean: Array, dispersion: float, rng: np.random.Generator) -> Any:
    """Counts of variance ``mean + dispersion * mean**2``: Poisson, or negative binomial."""
    if number("dispersion", dispersion, 0) > 0:
        mean = mean * rng.gamma(1 / dispersion, dispersion, len(mean))
    return rng.poisson(mean)


def with_truth(columns: Mapping[str, Any], truth: Mapping[str, Any]) -> pd.DataFrame:
    """A frame that carries its true parameters, by their names in a fit, for `bayeslong.study`."""
    frame = pd.DataFrame(dict(columns))
    frame.attrs["truth"] = {name: float(value) for name, value in truth.items()}
    return frame
