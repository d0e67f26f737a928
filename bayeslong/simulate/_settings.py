"""The grid of a study's settings, and which function takes each."""

import inspect
import itertools
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import show
from bayeslong.errors import OptionError

Setting = dict[str, Any]

_SEED_ARGUMENTS = ("random_seed", "rng")


def _values(name: str, values: Any) -> list[Any]:
    is_sequence = isinstance(values, list | tuple | range | np.ndarray | pd.Series | pd.Index)
    if is_sequence and not len(values):
        raise OptionError(f"The setting {name!r} has no values. Give it one or more.")
    return list(values) if is_sequence else [values]


def grid(settings: Any) -> list[Setting]:
    """Every combination of a dict of lists, or the given dicts or rows of a frame."""
    if settings is None:
        return [{}]
    if isinstance(settings, pd.DataFrame):
        settings = settings.to_dict("records")
    if isinstance(settings, Mapping):
        lists = [_values(name, values) for name, values in settings.items()]
        settings = [dict(zip(settings, row, strict=True)) for row in itertools.product(*lists)]
    rows = list(settings) if isinstance(settings, Iterable) else []
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise OptionError(
            "settings must be a dict of lists, as in {'n': [50, 100]}, or a list of dicts."
        )
    if any(set(row) != set(rows[0]) for row in rows):
        raise OptionError("Every dict in settings must have the same names.")
    keys = [key(row) for row in rows]
    if len(set(keys)) < len(keys):
        repeated = next(text for text in keys if keys.count(text) > 1)
        raise OptionError(
            f"The setting {repeated} occurs twice. Give each once, under its own name."
        )
    return [dict(row) for row in rows]


def label(value: Any) -> Any:
    """A setting's value as a cell of a table: a number or text."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__name__", None) or show(value)


def key(setting: Mapping[str, Any]) -> str:
    """The text by which a checkpoint knows a setting."""
    return json.dumps({name: label(value) for name, value in setting.items()}, sort_keys=True)


@dataclass(frozen=True)
class UserFunction:
    """Calls a user's function with the settings that it names, and a random stream if it asks."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    takes_any: bool

    @classmethod
    def of(cls, option: str, function: Any, skip: int = 0) -> "UserFunction":
        """The first `skip` parameters of `function` are given by position."""
        if not callable(function):
            raise OptionError(f"{option} must be a function, not a {type(function).__name__}.")
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except ValueError:  # a built-in function may have no signature
            parameters = []
        named = [
            x.name for x in parameters[skip:] if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)
        ]
        return cls(function, tuple(named), any(x.kind == x.VAR_KEYWORD for x in parameters))

    @property
    def takes_stream(self) -> bool:
        return any(name in self.names for name in _SEED_ARGUMENTS)

    def __call__(self, setting: Setting, rng: np.random.Generator | None, *positional: Any) -> Any:
        accepted = {name: x for name, x in setting.items() if self.takes_any or name in self.names}
        streams = {name: rng for name in _SEED_ARGUMENTS if name in self.names}
        return self.function(*positional, **accepted, **streams)
