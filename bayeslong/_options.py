"""Checks of the options that users pass, and of the sizes that they ask for."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from bayeslong import limits
from bayeslong._messages import listing, nearest, show
from bayeslong._other_packages import value_remedy
from bayeslong.errors import LimitError, OptionError


def choose(option: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value` if it is one of `allowed`."""
    if isinstance(value, str) and value in allowed:
        return value
    remedy = value_remedy(option, value, allowed) or nearest(value, allowed)
    raise OptionError(
        f"{option}={show(value)} is not known.{remedy} Choose one of {listing(allowed, 50)}."
    )


def whole_number(option: str, value: Any, least: int = 1) -> int:
    """Return `value` if it is an integer no smaller than `least`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise OptionError(f"{option}={show(value)} must be a whole number, {least} or more.")


def positive(option: str, value: Any) -> float:
    """Return `value` if it is a finite number above 0."""
    if isinstance(value, numbers.Real) and 0 < float(value) < np.inf:
        return float(value)
    raise OptionError(f"{option}={show(value)} must be a positive number, such as 1.")


def flag(option: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise OptionError(f"{option}={show(value)} must be True or False.")


def probability(option: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if isinstance(value, numbers.Real) and 0 < float(value) < 1:
        return float(value)
    raise OptionError(f"{option}={show(value)} must lie between 0 and 1, such as 0.05.")


def enforce_limit(limit: str, size: float, what: str, remedy: str) -> None:
    """Refuse `size` if it is above the one of `bayeslong.limits` with that name."""
    most = getattr(limits, limit)
    if size > most:
        raise LimitError(
            f"{what} is {int(size):,}, above the limit of {most:,}. {remedy} "
            f"If this machine can bear it, raise bayeslong.limits.{limit}."
        )
