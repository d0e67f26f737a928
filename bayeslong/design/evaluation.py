"""Running an expression so that a row gets the same value whatever rows stand beside it.

Each call has a place in the expression's state. A transform such as ``poly`` keeps its constants
there, and a call that sums a column up, such as ``x.mean()``, keeps its result.
"""

import ast
import copy
import numbers
import re
import zlib
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from bayeslong.design.functions import FUNCTIONS, check_sequence
from bayeslong.design.names import dotted, parse, too_long, unalias
from bayeslong.errors import BayeslongError, FormulaError

#: A whole number to a higher power than this is taken in floating point, so that it cannot grow
#: without bound.
_HIGHEST_EXACT_POWER = 8
#: The rows on which an expression is run again, to see whether it treats each row alone.
_PROBED_ROWS = 37
#: Its values there are the same if they differ by less than this share of the largest.
_SAME_VALUE_TOLERANCE = 1e-10


def _number(value: Any) -> Any:
    """An operand of arithmetic, in which two true values add up to 2."""
    if isinstance(value, list | tuple | range):
        return np.asarray(value, dtype=float)
    if isinstance(value, str | bytes):
        raise TypeError(f"{value!r} is text, not a number")
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


def _truth(value: Any) -> Any:
    """An operand of ``&``, ``|`` or ``~``."""
    if not np.isin(value, (0, 1)).all():
        raise TypeError("&, | and ! take conditions, or columns of 0 and 1, as in x > 1 & z < 2")
    return value != 0 if np.ndim(value) else np.bool_(value)


def _power(base: Any, exponent: Any) -> Any:
    whole = isinstance(base, int) and isinstance(exponent, int)
    large = whole and abs(base) > 1 and exponent > _HIGHEST_EXACT_POWER
    return (float(base) if large else base) ** exponent


def _named(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    """Numbers the calls from left to right, outermost first, and guards the operators."""

    def __init__(self) -> None:
        self.calls = 0

    def visit_Call(self, node: ast.Call) -> ast.AST:
        place, self.calls = ast.Constant(str(self.calls)), self.calls + 1
        self.generic_visit(node)
        function = node.func
        if isinstance(function, ast.Name):  # so that a column may be named like a function
            function = _named("__function", ast.Constant(function.id))
        return ast.Call(_named("__call", place, function), node.args, node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor | ast.LShift | ast.RShift):
            raise TypeError("<< and >> are not arithmetic. To compare, write < or >")
        guard = "__truth" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "__number"
        left, right = (_named(guard, self.visit(side)) for side in (node.left, node.right))
        if isinstance(node.op, ast.Pow):
            return _named("__power", left, right)
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        guard = "__truth" if isinstance(node.op, ast.Invert) else "__number"
        return ast.UnaryOp(node.op, _named(guard, self.visit(node.operand)))

    def _leave(self, node: ast.AST) -> ast.AST:
        return node

    # A call in a loop has many results, so none can be kept.
    visit_Lambda = visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _leave


@lru_cache(maxsize=4096)
def _compiled(code: str) -> tuple[CodeType, tuple[str, ...]]:
    """The program, and what it calls or takes apart, by dotted name where there is one."""
    tree = parse(code)
    used = [dotted(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)]
    used += ["" for node in ast.walk(tree) if isinstance(node, ast.Subscript | ast.comprehension)]
    program = ast.fix_missing_locations(ast.Expression(_Rewriter().visit(tree)))
    return compile(program, "<formula>", "eval"), tuple(used)


def _check_sequence(function: Any, args: tuple[Any, ...], options: Mapping[str, Any]) -> None:
    if function is range or function is np.arange:
        ends = dict(zip(("start", "stop", "step"), args, strict=False)) | dict(options)
        check_sequence((ends.get("stop", 0) - ends.get("start", 0)) / ends.get("step", 1))
    elif function is np.linspace:
        check_sequence(options.get("num", args[2] if len(args) > 2 else 0))


def _function(name: str, functions: Mapping[str, Any]) -> Any:
    """The function of this name, which a constant of the same name does not hide."""
    return functions[name] if callable(functions[name]) else FUNCTIONS[name]


def _run(
    code: str, functions: Mapping[str, Any], columns: Mapping[str, Any], state: dict[str, Any]
) -> Any:
    learning, calls = "calls" not in state, state.get("calls", {})

    def call(place: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def result(*args: Any, **options: Any) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                return function(*args, **options, _state=calls.setdefault(place, {}))
            if place in calls:
                return calls[place]
            _check_sequence(function, args, options)
            value = function(*args, **options)
            if learning and isinstance(value, numbers.Real):
                calls[place] = value = value.item() if isinstance(value, np.generic) else value
            return value

        return result

    helpers = {"__call": call, "__number": _number, "__truth": _truth, "__power": _power}
    names = {
        **functions,
        **columns,
        **helpers,
        "__function": partial(_function, functions=functions),
    }
    names["__builtins__"] = {"__import__": __import__}  # NumPy's own imports look for it here
    with np.errstate(all="ignore"):
        value = eval(_compiled(code)[0], names)
    state["calls"] = calls
    return value


def _row_by_row(name: str, functions: Mapping[str, Any]) -> bool:
    """Whether a function is known to treat each row alone, once its state is fixed."""
    if name.startswith("np."):
        return isinstance(getattr(np, name[3:], None), np.ufunc) or name == "np.where"
    return name in FUNCTIONS and functions[name] is FUNCTIONS[name]


def _cells(value: Any) -> np.ndarray:
    value = value.__wrapped__ if hasattr(value, "__formulaic_metadata__") else value
    return np.column_stack(list(value.values())) if isinstance(value, dict) else np.asarray(value)


def _depends_on_other_rows(run: Callable[[np.ndarray], Any], value: Any, rows: int) -> bool:
    """Whether some rows get other values when they stand alone, or in another order."""
    whole = _cells(value)
    if not whole.ndim:
        return False
    backwards = np.linspace(rows - 1, 0, min(rows, _PROBED_ROWS)).astype(int)[1:]
    for chosen in (backwards, np.array([1, 1])):
        try:
            part = _cells(run(chosen))
            if whole.dtype.kind == "f":
                slack = _SAME_VALUE_TOLERANCE * np.nanmax(np.abs(whole), initial=0.0)
                same = np.allclose(part, whole[chosen], 0.0, slack, equal_nan=True)
            else:
                same = np.array_equal(part, whole[chosen])
        except Exception:
            return True
        if not same:
            return True
    return False


def _fingerprint(columns: Mapping[str, pd.Series]) -> int:
    total = 0
    for column in columns.values():
        values = column if column.dtype.kind in "biuf" else pd.factorize(column)[0]
        total = zlib.crc32(np.ascontiguousarray(values, dtype="<f8").tobytes(), total)
    return total


def evaluate(
    code: str, functions: Mapping[str, Any], columns: Mapping[str, pd.Series], state: dict[str, Any]
) -> Any:
    """The value of aliased `code`. The first call fills `state`, and later ones obey it."""
    if "only_rows" in state and state["only_rows"] != _fingerprint(columns):
        raise FormulaError(
            f"The value of {unalias(code, quote=True)!r} in one row depends on the other rows, so "
            "it has no meaning for new data. Compute it in a column of both tables, and fit again."
        )
    learning = "calls" not in state
    try:
        value = _run(code, functions, columns, state)
    except Exception as error:
        raise evaluation_error(code, error) from error
    rows = max(map(len, columns.values()), default=0)
    if learning and rows > 1 and not all(_row_by_row(x, functions) for x in _compiled(code)[1]):

        def run(chosen: np.ndarray) -> Any:
            some = {name: x.iloc[chosen].reset_index(drop=True) for name, x in columns.items()}
            return _run(code, functions, some, copy.deepcopy(state))

        if _depends_on_other_rows(run, value, rows):
            state["only_rows"] = _fingerprint(columns)
    return value


def evaluation_error(code: str, error: BaseException) -> BayeslongError:
    """Our own error for a failure inside an expression."""
    while error.__cause__ is not None and not isinstance(error, BayeslongError):
        error = error.__cause__
    if isinstance(error, BayeslongError):
        return copy.copy(error)
    hint = ""
    if "categor" in str(error).lower() or "convert string" in str(error):
        hint = " A column in it holds text or categories, not numbers."
    elif "truth value" in str(error):
        hint = " Write (1 < x) & (x < 3) for a range, and ifelse(condition, a, b) for a choice."
    elif isinstance(error, RecursionError):
        return too_long(code)
    # Python's own words for a wrong argument name functions that a formula never shows.
    cause = re.sub(r"^[\w.<>]+\(\) (got|takes|missing)", r"a function \1", unalias(str(error)))
    cause = cause.replace("multiple values for argument '_state'", "too many arguments").rstrip(".")
    return FormulaError(f"{unalias(code, quote=True)!r} could not be evaluated: {cause}.{hint}")
