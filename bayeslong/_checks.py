"""Argument checks and the wording of messages, shared by every layer."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType
from typing import Any

import numpy as np

from bayeslong._other_packages import value_remedy
from bayeslong.errors import OptionError

_PACKAGE = os.path.dirname(__file__) + os.sep


def calling_frame() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and its depth below the function that asks."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's own line."""
    warnings.warn(message, category, stacklevel=calling_frame()[1])


def show(value: Any) -> str:
    """A value as the user would write it, without NumPy's wrappers."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def listing(values: Iterable[Any], most: int = 12) -> str:
    """Values for a message, cut short when there are many."""
    items = list(values)
    text = ", ".join(show(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most} more"


def plural(count: int, noun: str) -> str:
    """``plural(2, "row")`` is ``"2 rows"``."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def nearest(name: Any, choices: Iterable[Any]) -> str:
    """A "Did you mean" sentence with a leading space, or nothing."""
    folded = {str(item).strip().casefold(): item for item in choices}
    close = difflib.get_close_matches(str(name).strip().casefold(), list(folded), n=1)
    return f" Did you mean {show(folded[close[0]])}?" if close else ""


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
