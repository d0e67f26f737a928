"""Python expressions of columns: what they name, and their values."""

import ast
import builtins
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from bayeslong._checks import calling_frame, nearest, show
from bayeslong._typing import Array
from bayeslong.design.columns import Role
from bayeslong.design.table import Table, as_levels, merge_roles
from bayeslong.errors import BayeslongError, DataError, FormulaError

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|\bQ\(\s*(?:"([^"]*)"|'([^']*)')\s*\)""")
_ALIAS = re.compile(r"_q([0-9a-f]*)q_")


def alias(text: str) -> str:
    """Replace each backticked name by an identifier that encodes it.

    formulaic's own aliases can be random, which would lose a transform's state between calls.
    """

    def encode(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        name = next(group for group in match.groups()[1:] if group is not None)
        return f"_q{name.encode(errors='replace').hex()}q_"

    return _QUOTED.sub(encode, text)


def column_name(identifier: str) -> str:
    """The column that an identifier, aliased or not, stands for."""
    return _ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(), identifier)


def unalias(text: str, *, quote: bool = False) -> str:
    """Restore names, with backticks inside calls (as formulaic shows them) or everywhere."""

    def decode(match: re.Match[str]) -> str:
        before = text[: match.start()]
        name = column_name(match[0])
        return f"`{name}`" if quote or before.count("(") > before.count(")") else name

    return _ALIAS.sub(decode, text)


def quote(name: str) -> str:
    """A column's name as a formula must write it."""
    return name if name.isidentifier() and name.isascii() and _parses(name) else f"`{name}`"


def _parses(name: str) -> bool:
    try:
        return isinstance(parse(name), ast.Name)
    except FormulaError:
        return False


def parse(code: str) -> ast.expr:
    """The syntax tree of an aliased expression."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"{unalias(code.strip(), quote=True)!r} is not a valid expression. Check its brackets "
            "and operators, and put a column name with spaces or signs in backticks."
        ) from None


@stateful_transform
def _categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, _state: Any = None, **options: Any
) -> Any:
    """formulaic's C(), but an unseen level is an error and never the baseline."""
    values = pd.Series(data)
    if "levels" not in _state:
        found = pd.Categorical(values).remove_unused_categories().categories
        whole = found.dtype.kind == "f" and (found == np.round(found)).all()
        chosen = found.astype(np.int64) if whole and np.abs(found).max() < 2**53 else found
        _state["levels"] = chosen.tolist() if levels is None else list(levels)
    coded = as_levels(values, _state["levels"], column_name(str(values.name or "C(...)")))
    return TRANSFORMS["C"](pd.Series(coded), contrasts, levels=_state["levels"], **options)


#: The functions of a formula. formulaic's lag() goes by row position, so it is left out.
FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    **{name: getattr(np, name) for name in ("sqrt", "cbrt", "log1p", "expm1", "abs", "sin", "cos")},
    "exp10": lambda x: np.power(10.0, x),
    "C": _categorical,
    "factor": _categorical,
}


def _names(node: ast.AST, place: str = "value") -> Iterator[tuple[str, str]]:
    """Each name in a tree, with its place: "function", "keyword", "label" or "value"."""
    if isinstance(node, ast.Name):
        yield node.id, place
    elif isinstance(node, ast.Call):
        yield from _names(node.func, "function" if isinstance(node.func, ast.Name) else "owner")
        coded = isinstance(node.func, ast.Name) and node.func.id in ("C", "factor")
        for k, argument in enumerate(node.args):
            label = coded and k == 0 and isinstance(argument, ast.Name)
            inner = "keyword" if place == "keyword" or (coded and k) else "value"
            yield from _names(argument, "label" if label else inner)
        for keyword in node.keywords:
            yield from _names(keyword.value, "keyword")
    elif isinstance(node, ast.Attribute):
        yield from _names(node.value, "owner")
    else:
        for child in ast.iter_child_nodes(node):
            yield from _names(child, "keyword" if place == "keyword" else "value")


@dataclass
class Scope:
    """What the names in a model's formulas stand for.

    A name is a column, a built-in function, or else one of the caller's own functions or
    constants, which is then kept in `own`. An array of the caller's never stands in for a column:
    its rows might not match.
    """

    columns: list[str]
    own: dict[str, Any] = field(default_factory=dict)
    outside: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of_caller(cls, columns: list[str]) -> "Scope":
        frame, _ = calling_frame()
        return cls(columns, outside={**frame.f_globals, **frame.f_locals})

    def _adopt(self, name: str, place: str) -> bool:
        """Whether `name` is a function or constant, keeping it if it is the caller's."""
        if name in self.own or (name in FUNCTIONS and place != "value" and place != "label"):
            return True
        if name in self.outside:
            value = self.outside[name]
            if place == "function" or (place == "owner" and type(value) is type(np)):
                self.own[name] = value
            elif place != "label" and isinstance(value, int | float | str | np.number):
                self.own[name] = value.item() if isinstance(value, np.number) else value
            elif place == "keyword":
                self.own[name] = np.asarray(value).tolist() if np.ndim(value) else value
        elif place != "value" and name in ("round", "min", "max", "range", "list", "int", "float"):
            return True
        return name in self.own

    def roles(self, code: str, role: Role = "covariate") -> dict[str, Role]:
        """The columns that an aliased expression reads, known to exist or not."""
        tree = parse(code)
        found: list[dict[str, Role]] = []
        for name, place in _names(tree):
            column = column_name(name)
            if place == "function":
                if not self._adopt(name, place):
                    raise FormulaError(
                        f"The function {column}() in {unalias(code, quote=True)!r} is not known."
                        f"{nearest(name, FUNCTIONS)} Write np.{column} for a NumPy function, or "
                        "define it before building the model."
                    )
            elif name in ("np", "contr") and place == "owner":
                continue
            elif (
                tree.__class__ is ast.Name or column in self.columns or not self._adopt(name, place)
            ):
                found.append({column: "label" if place == "label" else role})
        return merge_roles(*found)

    def namespace(self) -> dict[str, Any]:
        return {**FUNCTIONS, **self.own}

    def frame(self, table: Table, codes: list[str]) -> pd.DataFrame:
        """The columns that `codes` read, under their identifiers, with numbers as floats.

        Integers would overflow in a high power, and booleans would not add up.
        """
        names = [pair for code in codes for pair in _names(parse(code))]
        numeric = {name for name, place in names if place not in ("label", "function")}
        columns = {}
        for name, place in names:
            if place != "function" and name not in columns and column_name(name) in table.frame:
                column = table.frame[column_name(name)]
                cast = name in numeric and column.dtype.kind in "biu"
                columns[name] = column.astype(float) if cast else column
        return pd.DataFrame(columns, index=table.frame.index, copy=False)

    def constant(self, node: ast.expr) -> Any:
        """The value of an option, such as the knots of a spline."""
        code = ast.unparse(node)
        for name, place in _names(node, "keyword"):
            if not self._adopt(name, place):
                raise FormulaError(f"The name {column_name(name)!r} in a formula is not defined.")
        try:
            return eval(code, {"__builtins__": builtins}, self.namespace())
        except Exception as error:
            raise evaluation_error(code, error) from error


def evaluation_error(code: str, error: BaseException) -> BayeslongError:
    """Our own error for a failure inside an expression."""
    while error.__cause__ is not None and not isinstance(error, BayeslongError):
        error = error.__cause__
    if isinstance(error, BayeslongError):
        return error
    hint = " For a power write **, not ^." if "^" in code and "xor" in str(error).lower() else ""
    if "Categorical" in str(error) or "category" in str(error):
        hint = " A column in it holds text or categories, not numbers."
    cause = unalias(str(error)).rstrip(".")
    return FormulaError(f"{unalias(code, quote=True)!r} could not be evaluated: {cause}.{hint}")


def require_finite(values: Array, label: str, table: Table, columns: list[str]) -> None:
    """Refuse an expression that is infinite or undefined in some row."""
    bad = ~np.isfinite(values)
    if bad.any():
        row = int(bad.argmax())
        given = ", ".join(f"{name} is {show(table.frame[name].iloc[row])}" for name in columns)
        raise DataError(
            f"{label} is not finite: it is {values[row]} in {table.row(row)}, where {given}. "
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
        if isinstance(text, int | float) and not isinstance(text, bool):
            text = repr(text)
        if not isinstance(text, str):
            raise FormulaError(
                f"{option} must be the name of a column, or an expression of columns such as "
                f"'log(years)', not {type(text).__name__}. Put the values in a column first."
            )
        return cls(alias(quote(text) if text in scope.columns else text).strip(), scope)

    @property
    def label(self) -> str:
        return unalias(self.code)

    def roles(self, role: Role = "number") -> dict[str, Role]:
        """Its columns. Only a bare column has to fit `role`: ``arm == "a"`` may read text."""
        bare = isinstance(parse(self.code), ast.Name)
        return self.scope.roles(self.code, role if bare else "covariate")

    def column(self, table: Table) -> pd.Series:
        """Its values, of whatever kind they are."""
        if isinstance(tree := parse(self.code), ast.Name):
            return table.frame[column_name(tree.id)]
        names = {**self.scope.namespace(), **dict(self.scope.frame(table, [self.code]).items())}
        try:
            with np.errstate(all="ignore"):
                values = stateful_eval(self.code, names, None, self.state, None)
                values = getattr(values, "__wrapped__", values)
                return pd.Series(
                    values if np.ndim(values) else [values] * len(table), table.frame.index
                )
        except Exception as error:
            raise evaluation_error(self.code, error) from error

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
