"""The wording of errors and warnings, shared by every layer."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep


def calling_frame() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and its depth below the function that asks."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or str(frame.f_globals.get("__file__")).startswith(_PACKAGE)  # a dataclass's own __init__
        or frame.f_globals.get("__name__") in ("functools", "dataclasses")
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
