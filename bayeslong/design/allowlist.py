"""What a formula from a file may do: arithmetic on columns, and calls of listed functions."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bayeslong.design.functions import FUNCTIONS
from bayeslong.design.names import dotted, parse, unalias
from bayeslong.errors import FileError

_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Subscript, ast.Slice, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "quantile")
_METHODS = {*_SUMMARIES, "abs", "clip", "round", "isin", "between", "astype", "where", "map"}
#: What may follow ``.dt``, for dates and durations.
_CALENDAR = {
    *("year", "quarter", "month", "day", "dayofweek", "day_of_week", "weekday", "dayofyear"),
    *("day_of_year", "hour", "minute", "second", "days", "seconds", "total_seconds"),
    *("day_name", "month_name"),
}
_NUMPY = {
    *(name for name, value in vars(np).items() if isinstance(value, np.ufunc)),
    *_SUMMARIES,
    *("percentile", "where", "select", "clip", "round", "isin", "digitize", "interp"),
    *("array", "asarray", "arange", "linspace", "pi", "e", "inf", "nan"),
    *("datetime64", "timedelta64"),
}
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")
_LIBRARY = {*(f"np.{name}" for name in _NUMPY), *(f"contr.{name}" for name in _CONTRASTS)}


def _before_dt(node: ast.Attribute) -> ast.expr | None:
    """The ``x`` of ``x.dt.name``, if `node` has that form."""
    owner = node.value
    return owner.value if isinstance(owner, ast.Attribute) and owner.attr == "dt" else None


class Vetted(dict[str, Any]):
    """A model's own constants and functions, when its formulas come from a file.

    A `Scope` that holds one of these has it `admit` every expression before reading or running it.

    Parameters
    ----------
    granted
        The dotted names of the functions that the person loading the file passed in. If None, as
        on saving, every one is granted, and `needed` collects their names.
    foreign
        The names among its keys that are not plain data.
    """

    def __init__(
        self,
        values: Mapping[str, Any] | None = None,
        foreign: Collection[str] = (),
        granted: Collection[str] | None = (),
    ) -> None:
        super().__init__(values or {})
        self.foreign, self.granted = set(foreign), granted
        self.needed: set[str] = set()

    def admit(self, code: str, columns: Collection[str]) -> None:
        """Refuse aliased `code` unless all of it is allowed."""
        waiting: list[tuple[ast.AST, bool]] = [(parse(code), False)]
        while waiting:
            node, called = waiting.pop()
            name = dotted(node)
            root = name.partition(".")[0]
            inside: list[ast.AST] = []
            if name.startswith("__") or ".__" in name:
                allowed = False
            elif root in ("np", "contr") and (root != name or root not in columns):
                allowed = name in _LIBRARY or (root != name and self._grants(name))
            elif root in self.foreign and ((called and root == name) or root not in columns):
                allowed = self._grants(name)
            elif isinstance(node, ast.Name):
                allowed = not called or (name in FUNCTIONS and not callable(self.get(name)))
            elif isinstance(node, ast.Attribute) and (dates := _before_dt(node)) is not None:
                allowed, inside = node.attr in _CALENDAR, [dates]
            elif isinstance(node, ast.Attribute):
                allowed, inside = called and node.attr in _METHODS, [node.value]
            elif isinstance(node, ast.Call):
                options = [option.arg or "_" for option in node.keywords]
                allowed = not called and not any(x.startswith("_") for x in options)
                waiting.append((node.func, True))
                inside = [*node.args, *node.keywords]
            else:
                allowed = isinstance(node, _SYNTAX) and not called
                inside = list(ast.iter_child_nodes(node))
            if not allowed:
                part = unalias(ast.unparse(node), quote=True)
                raise FileError(
                    f"The formula's {unalias(code, quote=True)!r} uses {part!r}, which is not "
                    "allowed in a saved file, because loading must run no code from it. Compute "
                    "it in a column, or in a named function of your own, and fit again."
                )
            waiting += [(child, False) for child in inside]

    def _grants(self, name: str) -> bool:
        self.needed.add(name)
        return self.granted is None or name in self.granted
