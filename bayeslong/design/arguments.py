"""Calls in which a function would ignore an argument, or take a column for a setting."""

import ast
from typing import Any

import numpy as np

from bayeslong._messages import plural
from bayeslong.design.expressions import Scope
from bayeslong.design.functions import FUNCTIONS
from bayeslong.design.names import column_name, dotted, parse, unalias
from bayeslong.errors import FormulaError

#: Functions that reduce a column to one number.
_SUMMARIES = (
    *("sum", "mean", "median", "min", "max", "sd", "std", "var", "len"),
    *("nanmean", "nanmax", "nanmin", "nansum", "amax", "amin"),
)
#: How to do in each row what a summary of several arguments does in SAS, SPSS or a spreadsheet.
_ROW_BY_ROW = {
    "sum": "I({sum})",
    "mean": "I(({sum}) / {count})",
    "max": "pmax({listed})",
    "min": "pmin({listed})",
}
#: Functions of one variable, whose other arguments are settings, and how to use two variables.
_OF_ONE_VARIABLE = {
    **dict.fromkeys(("C", "factor", "ordered"), "For their cells, write {first}:{other}."),
    **dict.fromkeys(
        ("poly", "bs", "ns", "cr", "cs", "cc", "relevel", "cut", "round", "quantile", "I"),
        "Give each variable a term of its own.",
    ),
    **dict.fromkeys(("scale", "center", "standardize"), "For a shift, write I({first} - {other})."),
    "log": "For a base that varies, write I(log({first}) / log({other})).",
}
#: Functions that build a setting, and what was probably meant if they are given a column.
_OF_CONSTANTS = {
    "c": "For categories, write C() with a capital; for a binomial response, cbind().",
    "seq": "Inside a call, a:b is a sequence. For a product, write a * b.",
}


def _shown(node: ast.AST) -> str:
    return unalias(ast.unparse(node), quote=True)


def _built_in(name: str, scope: Scope) -> Any:
    """The function of ours or of NumPy's that a call of `name` runs, or None."""
    if name.startswith("np."):
        return vars(np).get(name.removeprefix("np."))
    return None if scope.is_callers(name) else FUNCTIONS.get(name)


def _keeps_rows(name: str, scope: Scope) -> bool:
    """Whether a function is known to give a value for each row of a column."""
    if name.startswith("np."):
        return isinstance(_built_in(name, scope), np.ufunc) or name == "np.where"
    return bool(_built_in(name, scope)) and name not in (*_SUMMARIES, "quantile", "range", "list")


def _varies_by_row(node: ast.AST, scope: Scope) -> bool:
    """Whether `node` is known to have a value for each row."""
    waiting = [node]
    while waiting:
        match node := waiting.pop():
            case ast.Name(id=name) if column_name(name) in scope.columns:
                return True
            case ast.Call(func=function, args=arguments):
                waiting += arguments if _keeps_rows(dotted(function), scope) else []
            case ast.Subscript() | ast.Attribute(attr="shape"):
                pass
            case _:
                waiting += ast.iter_child_nodes(node)
    return False


def _summary_fault(name: str, call: ast.Call, scope: Scope) -> str:
    if len(call.args) < 2 or not any(_varies_by_row(x, scope) for x in call.args):
        return ""
    summary = name.removeprefix("np.").removeprefix("nan").removeprefix("a")
    # NumPy's second argument is an axis, but np.max(x, 0) is a common slip for a floor at 0.
    is_slip = summary in ("max", "min") and not isinstance(call.args[0], ast.List | ast.Tuple)
    if name.startswith("np.") and not is_slip and not _varies_by_row(call.args[1], scope):
        return ""
    shown = [_shown(argument) for argument in call.args]
    remedy = _ROW_BY_ROW.get(summary, "it in a column").format(
        sum=" + ".join(shown), listed=", ".join(shown), count=len(shown)
    )
    return f"{name}() reduces one column to one number. For a value in each row, write {remedy}."


def _fault(call: ast.Call, scope: Scope) -> str:
    """Why `call` would not do what it says, with a remedy, or nothing."""
    name, options = dotted(call.func), [x.arg for x in call.keywords if x.arg]
    if twice := [option for option in options if options.count(option) > 1]:
        return f"{twice[0]}= is given twice. Remove one."
    if scope.is_callers(name):
        return ""
    if name == "cbind" and len(call.args) != 2:
        return "cbind() takes the successes and the failures of a binomial response, and no more."
    function = _built_in(name, scope)
    if isinstance(function, np.ufunc):
        if len(call.args) > function.nin or {"out", "where"} & set(options):
            base = " For another base, write log(x, base)." * (function is np.log)
            return f"{name}() takes {plural(function.nin, 'argument')}, and no more.{base}"
    elif function and name.removeprefix("np.") in _SUMMARIES:
        return _summary_fault(name, call, scope)
    elif name in _OF_ONE_VARIABLE and call.args:
        for other in [*call.args[1:], *(option.value for option in call.keywords)]:
            if _varies_by_row(other, scope):
                remedy = _OF_ONE_VARIABLE[name].format(
                    first=_shown(call.args[0]), other=_shown(other)
                )
                return f"{name}() takes one variable, but {_shown(other)} is a second. {remedy}"
    elif name in _OF_CONSTANTS and any(_varies_by_row(x, scope) for x in call.args):
        return f"{name}() takes constants, not columns. {_OF_CONSTANTS[name]}"
    elif name == "I" and options and column_name(options[0]) in scope.columns:
        return "A comparison is written ==, not =."
    elif name.startswith("contr.") and _counts_levels(name, call):
        return (
            f"The number of levels is not an argument here. Write {name} alone, and for another "
            "baseline Treatment('level')."
        )
    return ""


def _counts_levels(name: str, call: ast.Call) -> bool:
    """Whether `call` is R's ``contr.sum(3)``. A lone argument of contr.treatment is a baseline."""
    counted = bool(call.args) and type(getattr(call.args[0], "value", None)) is int
    if name == "contr.treatment":
        return counted and len(call.args) + len(call.keywords) > 1
    return counted and name in ("contr.sum", "contr.poly")


def check_arguments(code: str, scope: Scope) -> None:
    """Refuse aliased `code` if a built-in function in it would not use its arguments as written."""
    for node in ast.walk(parse(code)):
        if isinstance(node, ast.Call) and (fault := _fault(node, scope)):
            raise FormulaError(f"{_shown(node)!r} cannot be used. {fault}")
