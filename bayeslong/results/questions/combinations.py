"""The weights of linear combinations: of the levels of a factor, and of named parameters."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayeslong._messages import listing, nearest, show
from bayeslong._options import choose, enforce_limit
from bayeslong._typing import Array
from bayeslong.design.labels import positions_among
from bayeslong.errors import OptionError

METHODS = ("pairwise", "control", "consecutive")


def _numbers(values: Any, what: str) -> Array:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all() or not numbers.any():
        raise OptionError(f"{what} has the weights {values!r}. Give finite numbers, not all zero.")
    return numbers


def _level_position(level: Any, levels: Sequence[str], option: str) -> int:
    """Where `level` is. For several factors it is a tuple, or their labels as they are printed."""
    text = level_text(level if isinstance(level, tuple | list) else [level])
    if (position := int(positions_among([text], levels)[0])) < 0:
        raise OptionError(
            f"{option} names {show(level)}, which is not a level.{nearest(text, levels)} Use one "
            f"of {listing(levels)}."
        )
    return position


def level_text(values: Sequence[Any]) -> str:
    """The labels of one level of some factors, as a contrast's name shows them."""

    def text(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return f"{value:.10g}"
        midnight = isinstance(value, pd.Timestamp) and value == value.normalize()
        return str(value.date() if midnight else value)

    return " ".join(map(text, values))


def _custom(method: Mapping[Any, Any], levels: Sequence[str]) -> tuple[list[str], Any]:
    weights = np.zeros((len(method), len(levels)))
    for row, (name, given) in zip(weights, method.items(), strict=True):
        what = f"The contrast {show(name)}"
        if isinstance(given, Mapping):
            places = [_level_position(level, levels, what) for level in given]
            np.add.at(row, places, _numbers(list(given.values()), what))
        elif (numbers := _numbers(given, what)).shape == row.shape:
            row[:] = numbers
        else:
            raise OptionError(
                f"{what} needs a list of {len(levels)} weights, one for each of "
                f"{listing(levels)}, but has {given!r}."
            )
    return [str(name) for name in method], sparse.csr_array(weights)


def level_contrasts(
    method: Any, levels: Sequence[str], control: Any, sign: str
) -> tuple[list[str], Any]:
    """The names of the contrasts between `levels`, joined by `sign`, and a row of weights each."""
    if control is not None and not (isinstance(method, str) and method == "control"):
        raise OptionError(f"control={show(control)} applies only to contrast('control').")
    if isinstance(method, Mapping) and method:
        return _custom(method, levels)
    count, method = len(levels), choose("method", method, METHODS)
    if method == "pairwise":
        enforce_limit("DRAW_CELLS", 50 * count**2, "A hundred times the pairs", "Use 'control'.")
        later, earlier = np.tril_indices(count, -1)
    elif method == "consecutive":
        later, earlier = np.arange(1, count), np.arange(count - 1)
    else:
        baseline = 0 if control is None else _level_position(control, levels, "control")
        later, earlier = np.delete(np.arange(count), baseline), np.full(count - 1, baseline)
    shown = [f"({x})" if f" {sign} " in x else x for x in levels]
    names = [f"{shown[b]} {sign} {shown[a]}" for b, a in zip(later, earlier, strict=True)]
    each = sparse.eye_array(count, format="csr")
    return names, each[later] - each[earlier]


def _linear(node: ast.expr, size: int) -> Array:
    """The weights of a sum of parameters named ``_0``, ``_1``, ..., and then its constant."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.r_[np.zeros(size), number]
        case ast.Name(id=name):
            return np.eye(1, size + 1, int(name[1:]))[0]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return (-1 if isinstance(sign, ast.USub) else 1) * _linear(node.operand, size)
        case ast.BinOp(op=operator):
            left, right = _linear(node.left, size), _linear(node.right, size)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
                return left * right[-1] if left[:-1].any() else right * left[-1]
            if isinstance(operator, ast.Div) and not right[:-1].any() and right[-1]:
                return left / right[-1]
    raise SyntaxError


def _parsed(text: str, names: Sequence[str]) -> Array:
    """The weights of the equation `text`, and then its constant, with all moved to the left."""
    if text in METHODS and text not in names:
        raise OptionError(f"To compare the levels of a factor, use means(...).contrast({text!r}).")
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.])`?({longest_first})`?(?![\w.\[:~])")
    for rest in pattern.sub("\n", text).split("\n"):
        if unknown := re.search(r"(?<![\d.])[^\W\d][^\s=+*/]*", rest):
            raise OptionError(
                f"In {text!r}, {unknown[0]!r} is not a parameter.{nearest(unknown[0], names)} The "
                f"parameters are {listing(names, 30)}."
            )
    code = pattern.sub(lambda match: f" _{names.index(match[1])} ", text)
    left, equals, right = code.replace("==", "=").partition("=")
    try:
        sides = (ast.parse(x.strip(), mode="eval").body for x in (left, right if equals else "0"))
        return np.subtract(*(_linear(side, len(names)) for side in sides))
    except (SyntaxError, ValueError):
        raise OptionError(
            f"{text!r} is not a linear equation in the parameters. Write one such as "
            f"'2 * {names[-1]} - {names[0]} = 0'."
        ) from None


def parameter_contrasts(hypotheses: Any, names: Sequence[str]) -> tuple[list[str], Array, Array]:
    """The label, the row of weights and the null value of each of a user's `hypotheses`."""
    labels, rows = [], []
    for given in (
        hypotheses if isinstance(hypotheses, list | tuple) and hypotheses else [hypotheses]
    ):
        if isinstance(given, str):
            labels.append(given.strip())
            rows.append(_parsed(given, names))
        elif isinstance(given, Mapping | pd.Series) and len(given):
            by_name = dict(given)
            for name in by_name.keys() - set(names):
                raise OptionError(
                    f"There is no parameter {show(name)}.{nearest(name, names)} The parameters "
                    f"are {listing(names, 30)}."
                )
            weights = dict(
                zip(by_name, _numbers(list(by_name.values()), "A contrast"), strict=True)
            )
            terms = " + ".join(f"{weight:g} * {name}" for name, weight in weights.items())
            labels.append(f"{terms} = 0".replace("+ -", "- "))
            rows.append(np.array([*(weights.get(name, 0.0) for name in names), 0.0]))
        else:
            raise OptionError(
                f"A contrast must be an equation such as 'a - b = 0', weights by name such as "
                f"{{'a': 1, 'b': -1}}, or a list of those, not {show(given)}."
            )
        if not rows[-1][:-1].any() or not np.isfinite(rows[-1]).all():
            raise OptionError(f"The contrast {labels[-1]!r} gives no parameter a finite weight.")
    matrix = np.array(rows)
    return labels, matrix[:, :-1], -matrix[:, -1]
