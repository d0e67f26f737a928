"""One expression as R writes it, in Python's spelling and with R's precedence."""

import ast
import keyword
import re
from collections.abc import Callable
from functools import reduce

import pandas as pd

from bayeslong._messages import warn
from bayeslong.design.expressions import Scope
from bayeslong.design.names import column_name, dotted, encoded, parse
from bayeslong.errors import DataWarning, FormulaError

#: The package before a function, as in ``splines::ns(x, 3)``.
PACKAGE = r"(?:[A-Za-z]\w*::)"
_TOKEN = re.compile(
    r""""[^"]*"|'[^']*'|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?!\w)"""
    rf"|{PACKAGE}[\w.]+(?=\s*\()|\w+(?:\.\w+)*|%(?:in|/)?%|\*\*|//|[<>=!~^]=|<>|&&|\|\||\S"
)
# Python's and, or and not bind as R's &, | and ! do: more loosely than a comparison.
_OPERATORS = {
    **{"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"},
    **dict.fromkeys(("~=", "^=", "<>"), "!="),
}
_CONSTANTS = {
    **{"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "NULL": "None"},
    **{"pi": "np.pi", "Inf": "np.inf", "NA": "np.nan", "NaN": "np.nan"},
}
_DOTTED_FUNCTIONS = {
    **{"as.factor": "factor", "as.ordered": "ordered", "as.double": "as_numeric"},
    **{f"as.{x}": f"as_{x}" for x in ("numeric", "integer", "logical", "character", "Date")},
}
#: R's operators that bind more tightly than *, tightest first, and their Python.
_TIGHT_OPERATORS = (
    {":": "seq({}, {})"},
    {"%in%": "np.isin({}, {})", "%%": "({} % {})", "%/%": "({} // {})"},
)
_INFIX = {
    *("+", "-", "*", "/", "//", "%", "@", "<", ">", "<=", ">=", "==", "!=", "=", ","),
    *("and", "or", "not", "in", "is", "if", "else", "&", "|"),
    *(operator for level in _TIGHT_OPERATORS for operator in level),
}
#: The attributes of a column that hold its values. Any other, unless called, is part of a name.
_ACCESSORS = ("values", "array", "cat", "dt", "str", "iloc", "loc", "iat", "shape")


def _dotted_name(name: str, called: bool, scope: Scope) -> str:
    """A name with dots, in which the longest column comes before any attribute."""
    parts = name.split(".")
    if called and name in _DOTTED_FUNCTIONS:
        return _DOTTED_FUNCTIONS[name]
    for count in range(len(parts) - called, 0, -1):
        owner, attributes = ".".join(parts[:count]), parts[count:]
        if column_name(owner) in scope.columns and (
            called or not attributes or attributes[0] in _ACCESSORS
        ):
            is_python_name = count == 1 and not keyword.iskeyword(owner)
            return ".".join([owner if is_python_name else encoded(owner), *attributes])
    if called:
        return encoded(name) if keyword.iskeyword(parts[0]) else name
    attribute = getattr(pd.Series, parts[1], None) if len(parts) == 2 else None
    if column_name(parts[0]) in scope.columns and isinstance(attribute, property):
        column = column_name(parts[0])
        warn(
            f"There is no column {column_name(name)!r}, so it is read as pandas' attribute "
            f"{parts[1]!r} of the column {column!r}. If you meant a column, check its name.",
            DataWarning,
        )
        return name
    return name if scope.is_module(parts[0]) else encoded(column_name(name))


def _word(before: str, word: str, after: str, scope: Scope) -> str:
    """One token in Python's spelling, given the tokens on either side of it."""
    if re.fullmatch(r"\d+L", word):
        return word[:-1]
    if not re.match(r"[^\W\d]", word) or before == ".":
        return word
    word = word.rpartition("::")[2]
    if after == "=":  # an argument's name, such as include.lowest or from
        return word.replace(".", "_") + "_" * keyword.iskeyword(word)
    if "." in word:
        return _dotted_name(word, after == "(", scope)
    if word in scope.columns:
        is_operand = not re.match(r"""[\w"'(\[{~]""", after) and before[-1:] not in (")", "]")
        return encoded(word) if keyword.iskeyword(word) and is_operand else word
    if word in ("T", "F") and before not in ("=", "==", "!=", ","):
        return word
    return word if after == "(" or word in scope.outside else _CONSTANTS.get(word, word)


def _joined(tokens: list[str], in_subscript: bool) -> str:
    """Tokens that hold no open bracket, with R's tight operators applied to their neighbours."""
    pieces = [""]  # operands, with an operator between each two
    for token in tokens:
        is_sign = token in ("+", "-") and (not pieces[-1] or pieces[-1].endswith("**"))
        if token in _INFIX and not is_sign:
            pieces += [token, ""]
        else:
            pieces[-1] += f" {token}"
    for level in _TIGHT_OPERATORS[in_subscript:]:
        k = 1
        while k < len(pieces):
            if pieces[k] in level:
                pieces[k - 1 : k + 2] = [level[pieces[k]].format(pieces[k - 1], pieces[k + 1])]
            else:
                k += 2
    return " ".join(pieces)


def _bracket_by_bracket(tokens: list[str]) -> str:
    levels: list[list[str]] = [[]]
    for token in tokens:
        if token in ("(", "[", "{"):
            levels.append([token])
        elif token in (")", "]", "}") and len(levels) > 1:
            opening, *inside = levels.pop()
            levels[-1].append(opening + _joined(inside, in_subscript=opening != "(") + token)
        else:
            levels[-1].append(token)
    return _joined([token for level in levels for token in level], in_subscript=False)


def _rowwise(node: ast.AST) -> ast.AST:
    """`node`, whose own operands are already rewritten, as it applies to whole columns."""
    match node:
        case ast.BoolOp(op=connective, values=conditions):
            operator = ast.BitAnd() if isinstance(connective, ast.And) else ast.BitOr()
            return reduce(lambda left, right: ast.BinOp(left, operator, right), conditions)
        case ast.UnaryOp(op=ast.Not(), operand=condition):
            return ast.UnaryOp(ast.Invert(), condition)
        case ast.Compare(left=left, ops=[ast.In() | ast.NotIn() as test], comparators=[choices]):
            member = ast.Call(parse("np.isin"), [left, choices], [])
            return member if isinstance(test, ast.In) else ast.UnaryOp(ast.Invert(), member)
        case ast.Call(func=function, args=arguments, keywords=options):
            # Rows with a missing value are dropped beforehand, so na.rm has nothing to do.
            node.keywords = options = [x for x in options if x.arg != "na_rm"]
            if dotted(function) == "cbind":  # in R, a keyword only names its column
                node.args, node.keywords = [*arguments, *(x.value for x in options)], []
    return node


def _rewrite(tree: ast.AST, rule: Callable[[ast.AST], ast.AST]) -> ast.AST:
    """Apply `rule` to every node, innermost first, and without recursion."""
    for node in reversed(list(ast.walk(tree))):
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                child[:] = map(rule, child)
            elif isinstance(child, ast.expr):
                setattr(node, field, rule(child))
    return rule(tree)


def _tree(code: str) -> ast.expr | None:
    try:
        return parse(code)
    except FormulaError:
        return None


def in_python(code: str, scope: Scope) -> str:
    """Aliased `code` in Python's spelling.

    Code that needs no change, or that is valid in neither language, comes back as it was.
    """
    tokens = _TOKEN.findall(code)
    neighbours = zip(["", *tokens], tokens, [*tokens[1:], ""], strict=False)
    words = [_word(*three, scope) for three in neighbours]
    if "lambda" in words or "for" in words:  # Python's own, whose operators keep their meaning
        tree = _tree(" ".join(words))
    elif tree := _tree(_bracket_by_bracket([_OPERATORS.get(word, word) for word in words])):
        tree = _rewrite(tree, _rowwise)  # type: ignore[assignment]
    if tree is None:
        return code
    translated, original = ast.unparse(tree), _tree(code)
    return code if original and ast.unparse(original) == translated else translated
