"""Python expressions of columns: what they name, and their values."""

import ast
import datetime as dt
import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import calling_frame, nearest, show
from bayeslong._typing import Array
from bayeslong.design.advice import FUNCTION_REMEDIES
from bayeslong.design.allowlist import Vetted
from bayeslong.design.columns import Role
from bayeslong.design.evaluation import evaluate
from bayeslong.design.frames import quoting
from bayeslong.design.functions import FROM_R, FUNCTIONS
from bayeslong.design.names import alias, bare_column, column_name, names_in, quote, unalias
from bayeslong.design.schema import Schema
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, FormulaError

#: Packages whose functions, when the caller has imported them, do not replace ours of that name.
_PEERS = ("formulaic", "patsy", "numpy", "scipy", "sklearn", "pytensor", "statsmodels")
_TYPES = (int, float, str, bool)
#: A variable of the caller's that has one of these types hides a function of the same name.
_SETTINGS = (int, float, str, list, tuple, dict, range, np.number, np.ndarray, pd.Series, pd.Index)


class _Module:
    """One of the caller's modules, which unlike the module itself can be pickled."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self._name), name)


def _replaces_ours(name: str, value: Any) -> bool:
    if name in FROM_R:
        return callable(value)
    written = isinstance(value, FunctionType) and name not in ("C", "I", "factor")
    return written and str(value.__module__).partition(".")[0] not in _PEERS


@dataclass
class Scope:
    """What the names in a model's formulas stand for.

    A name is a column, a built-in function, or else one of the caller's own functions or
    constants, which is then kept in `own`. An array of the caller's never stands in for a column:
    its rows might not match. `schema` says how the columns were read, once they have been.
    """

    columns: list[str]
    own: dict[str, Any] = field(default_factory=dict)
    outside: Mapping[str, Any] = field(default_factory=dict)
    schema: Schema = field(default_factory=Schema)

    @classmethod
    def of_caller(cls, columns: list[str]) -> "Scope":
        frame, _ = calling_frame()
        return cls(columns, outside={**frame.f_globals, **frame.f_locals})

    def is_callers(self, function: str) -> bool:
        """Whether a call of this name runs a function of the caller's."""
        value = self.own.get(function, self.outside.get(function))
        return callable(value) and (function not in FUNCTIONS or _replaces_ours(function, value))

    def is_module(self, name: str) -> bool:
        """Whether what follows `name` and a dot is a member of a library."""
        value = self.own.get(name, self.outside.get(name))
        return name in ("np", "contr") or isinstance(value, ModuleType | _Module)

    def _unknown_function(self, name: str, code: str) -> FormulaError:
        function, shown = column_name(name), unalias(code, quote=True)
        if hint := quoting(self.columns, shown, function):
            remedy = hint.strip()
        elif function in FUNCTION_REMEDIES and function not in self.columns:
            remedy = FUNCTION_REMEDIES[function]
        elif function in self.columns:
            remedy = f"It is a column. To nest it in another, write other / {quote(function)}."
        elif callable(vars(np).get(function)):
            remedy = f"Write np.{function} for NumPy's."
        else:
            suggestion = nearest(function, FUNCTIONS).replace("'as_", "'as.")
            remedy = f"{suggestion} Define it before building the model, or compute it in a column."
        return FormulaError(
            f"The function {function}() in {shown!r} is not known. {remedy.strip()}"
        )

    def _admit(self, code: str) -> None:
        if isinstance(self.own, Vetted):
            self.own.admit(code, self.columns)

    def _adopt(self, name: str, place: str) -> bool:
        """Whether `name` is a function or constant, keeping it if it is the caller's."""
        if name in self.own:
            return place != "function" or name in FUNCTIONS or callable(self.own[name])
        value = self.outside.get(name)
        if name in FUNCTIONS and (place not in ("value", "label") or FUNCTIONS[name] in _TYPES):
            constant = place != "function" and isinstance(value, _SETTINGS)
            if not constant and not _replaces_ours(name, value):
                return True
        if name not in self.outside or place == "label":
            return False
        if isinstance(value, ModuleType):
            if place == "owner":
                self.own[name] = _Module(value.__name__)
        elif place == "function":
            if callable(value):
                self.own[name] = value
        elif isinstance(value, np.datetime64 | np.timedelta64):
            self.own[name] = pd.Series([value]).iloc[0]
        elif isinstance(value, int | float | str | np.number | dt.date | dt.time | dt.timedelta):
            self.own[name] = value.item() if isinstance(value, np.number) else value
        elif place == "keyword":
            listed = isinstance(value, np.ndarray | pd.Series | pd.Index | range | tuple | list)
            self.own[name] = np.asarray(value, dtype=object).tolist() if listed else value
        elif isinstance(value, FunctionType | dict):  # as in x.map(doses)
            self.own[name] = value
        return name in self.own

    def roles(self, code: str, role: Role = "covariate") -> dict[str, Role]:
        """The columns that an aliased expression reads, known to exist or not."""
        self._admit(code)
        roles: list[dict[str, Role]] = []
        for name, place in names_in(code):
            column = column_name(name)
            if place == "function":
                if not self._adopt(name, place):
                    raise self._unknown_function(name, code)
            elif name in ("np", "contr") and place == "owner":
                continue
            elif code.strip() == name or column in self.columns or not self._adopt(name, place):
                roles.append({column: "label" if place == "label" else role})
        return merge_roles(*roles)

    def evaluate(self, code: str, table: Table, state: dict[str, Any]) -> Any:
        """The value of an aliased expression on `table`, with what it learnt kept in `state`.

        Columns come as floats, since integers would overflow in a high power.
        """
        self._admit(code)
        columns = {}
        for name, place in sorted(names_in(code), key=lambda pair: pair[1] != "label"):
            library = place == "function" or (place == "owner" and name in ("np", "contr"))
            if not library and column_name(name) in table.frame and self._is_column(name):
                column = table.frame[column_name(name)]
                cast = place != "label" and column.dtype.kind in "biu"
                column = column.astype(float) if cast else column
                whole_term = place == "label" or code.strip() == name
                columns[name] = self.schema.as_declared(column, in_arithmetic=not whole_term)
        columns = self.schema.on_one_calendar(columns)
        if code in columns:
            return columns[code]
        return evaluate(code, FUNCTIONS | self.own, columns, state)

    def _is_column(self, name: str) -> bool:
        return name not in self.own or name in self.columns

    def constant(self, node: ast.expr) -> Any:
        """The value of an option, such as the knots of a spline."""
        code = ast.unparse(node)
        self._admit(code)
        for name, place in names_in(code, "keyword"):
            if not self._adopt(name, place):
                raise FormulaError(
                    f"The name {column_name(name)!r} in a formula is not defined. Put text in "
                    "quotes, and compute anything that depends on a column beforehand."
                )
        return evaluate(code, FUNCTIONS | self.own, {}, {})


def require_finite(values: Array, label: str, table: Table, columns: list[str]) -> None:
    """Refuse an expression that is infinite or undefined in some row."""
    bad = ~np.isfinite(values)
    if bad.any():
        row = int(bad.argmax())
        inputs = ", ".join(f"{name} is {show(table.frame[name].iloc[row])}" for name in columns)
        where = table.row(row) + (f", where {inputs}" if inputs else "")
        raise DataError(
            f"{label} is not finite: it is {values[row]} in {where}. "
            "Change the transformation, or drop such rows."
        )


@dataclass
class Expression:
    """One expression of columns, such as a response or an offset, with its transforms' state."""

    code: str
    scope: Scope
    state: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_option(cls, option: str, text: Any, scope: Scope) -> "Expression":
        """An argument that names a column, in which case it needs no backticks, or computes one."""
        if isinstance(text, int | float | np.number) and not isinstance(text, bool):
            text = show(text)
        if not isinstance(text, str):
            raise FormulaError(
                f"{option} must be the name of a column, or an expression of columns such as "
                f"'log(years)', not {type(text).__name__}. Put the values in a column first."
            )
        return cls(alias(quote(text) if text in scope.columns else text).strip(), scope)

    @property
    def label(self) -> str:
        return unalias(self.code)

    @property
    def bare_column(self) -> str | None:
        """The name of the column that it is, if it computes nothing."""
        return bare_column(self.code)

    def roles(self, role: Role = "number") -> dict[str, Role]:
        """Its columns. Only a bare column has to fit `role`: ``arm == "a"`` may read text."""
        return self.scope.roles(self.code, "covariate" if self.bare_column is None else role)

    def column(self, table: Table) -> pd.Series:
        """Its values, of whatever kind they are."""
        if (name := self.bare_column) is not None:
            return table.frame[name]
        values = self.scope.evaluate(self.code, table, self.state)
        values = getattr(values, "__wrapped__", values)
        if np.isscalar(values):
            return pd.Series(values, table.frame.index)
        shape = (len(values),) if isinstance(values, list) else getattr(values, "shape", ())
        if shape != (len(table),):
            raise FormulaError(f"{self.label!r} must give one value for each row.")
        return pd.Series(pd.Series(values).array, table.frame.index)

    def numbers(self, table: Table) -> Array:
        """Its values, which must be finite numbers."""
        column = self.column(table)
        if column.dtype.kind not in "biuf" and len(column):
            raise DataError(
                f"{self.label!r} must hold numbers, but holds labels such as "
                f"{show(column.iloc[0])}. Recode it as numbers."
            )
        values = column.to_numpy(dtype=float)
        require_finite(values, self.label, table, list(self.roles()))
        return values
