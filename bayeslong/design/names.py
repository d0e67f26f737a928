"""Column names inside Python code, and the names that a piece of code uses."""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from bayeslong.design.advice import syntax_remedy
from bayeslong.errors import FormulaError

_QUOTED = re.compile(
    r"""("[^"]*"|'[^']*')|`([^`]*)`|\bQ\(\s*(?:"([^"]*)"|'([^']*)')\s*\)|(?<!\w)([^\W\d]\w*)"""
)
_ALIAS = re.compile(r"_q((?:[0-9a-f]{2})*)q_")

#: Functions that read their first argument as labels. Their other arguments are settings.
_CODERS = ("C", "factor", "ordered", "relevel", "as_character")
#: Functions of numbers whose arguments after the first are settings.
_WITH_SETTINGS = ("cut", "ns", "bs", "quantile")
#: Methods, and functions of a module, whose last argument is a setting.
_BINNERS = ("cut", "digitize", "isin", "quantile", "percentile")


def encoded(name: str) -> str:
    """The identifier that stands for a column, whatever its name."""
    return f"_q{name.encode(errors='replace').hex()}q_"


def alias(text: str) -> str:
    """Replace each backticked name by an identifier that encodes it.

    So too a name that Python would respell, such as one with a micro sign.
    """

    def encode(match: re.Match[str]) -> str:
        if match[1] or (match[5] and unicodedata.is_normalized("NFKC", match[5])):
            return match[0]
        return encoded(next(group for group in match.groups()[1:] if group is not None))

    return _QUOTED.sub(encode, text)


def column_name(identifier: str) -> str:
    """The column that an identifier, aliased or not, stands for."""
    return _ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(errors="replace"), identifier)


def name_of(values: Any, otherwise: str) -> str:
    """The column that `values` came from, for a message."""
    return column_name(str(getattr(values, "name", None) or otherwise))


def unalias(text: str, *, quote: bool = False) -> str:
    """Restore names, with backticks inside calls (as formulaic shows them) or everywhere."""

    def decode(match: re.Match[str]) -> str:
        name, start = column_name(match[0]), match.start()
        if quote:
            return match[0] if "`" in name else f"`{name}`"
        return f"`{name}`" if text.count("(", 0, start) > text.count(")", 0, start) else name

    return _ALIAS.sub(decode, text)


def quote(name: str) -> str:
    """A column's name as a formula must write it."""
    if name.isidentifier() and name.isascii() and not keyword.iskeyword(name):
        return name
    return encoded(name) if "`" in name else f"`{name}`"


def parse(code: str) -> ast.expr:
    """The syntax tree of an aliased expression."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(code.strip(), mode="eval").body
    except (RecursionError, MemoryError):
        raise too_long(code) from None
    except (SyntaxError, ValueError):
        remedy = syntax_remedy(code) or (
            "Check its brackets and operators, and put a column name with spaces or signs in "
            "backticks."
        )
        raise FormulaError(
            f"{unalias(code.strip(), quote=True)!r} is not a valid expression. {remedy}"
        ) from None


@lru_cache(maxsize=4096)
def bare_column(code: str) -> str | None:
    """The column that an aliased expression names, if it computes nothing."""
    tree = parse(code)
    return column_name(tree.id) if isinstance(tree, ast.Name) else None


def too_long(code: str) -> FormulaError:
    """The error for an expression that is beyond what Python itself can parse or walk."""
    start = unalias(code.strip(), quote=True)[:40]
    return FormulaError(
        f"The expression that begins {start!r} has too many operators. Compute it in a column."
    )


def dotted(node: ast.AST) -> str:
    """``"np.log"`` for that name or chain of attributes, and nothing for any other node."""
    if isinstance(node, ast.Attribute) and (owner := dotted(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _names(node: ast.AST, place: str) -> Iterator[tuple[str, str]]:
    inner = "keyword" if place == "keyword" else "value"
    if isinstance(node, ast.Name):
        yield node.id, place
    elif isinstance(node, ast.Call):
        yield from _names(node.func, "function" if isinstance(node.func, ast.Name) else "owner")
        function = dotted(node.func)
        coded = function in _CODERS
        binned = isinstance(node.func, ast.Attribute) and node.func.attr in _BINNERS
        for k, argument in enumerate(node.args):
            labels = (coded and k == 0) or function == "interaction"
            if labels and isinstance(argument, ast.Name):
                yield argument.id, "label"
            else:
                setting = k and (coded or function in _WITH_SETTINGS)
                setting = setting or (binned and k == len(node.args) - 1)
                yield from _names(argument, "keyword" if setting else inner)
        for option in node.keywords:
            yield from _names(option.value, "keyword")
    elif isinstance(node, ast.Attribute):
        yield from _names(node.value, "owner")
    else:
        for child in ast.iter_child_nodes(node):
            yield from _names(child, inner)


@lru_cache(maxsize=4096)
def names_in(code: str, place: str = "value") -> tuple[tuple[str, str], ...]:
    """Each free name in `code`, with its place.

    That is "function", "owner" (before a dot), "keyword" (in a setting), "label" or "value".
    """
    tree = parse(code)
    bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    bound |= {
        node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    try:
        return tuple(dict.fromkeys(pair for pair in _names(tree, place) if pair[0] not in bound))
    except RecursionError:
        raise too_long(code) from None
