"""What a user's formulas mean for a table, settled once, when the model is built.

The result spells out whatever depends on the table or on R's habits: names are in backticks, ``.``
is a list of columns, and expressions are Python. A model keeps and saves that text, and loading
never interprets it again, so a saved formula keeps the meaning that it had when it was fitted.
"""

import ast
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from bayeslong._messages import warn
from bayeslong.design import advice
from bayeslong.design.arguments import check_arguments
from bayeslong.design.expressions import Scope
from bayeslong.design.formula import (
    EXTENSIONS,
    check_length_and_depth,
    closing_bracket,
    outside_brackets,
    parse_formula,
    plain_terms,
    signed_terms,
    split,
)
from bayeslong.design.frames import Source
from bayeslong.design.matrix import Design
from bayeslong.design.names import alias, column_name, encoded, parse, quote, too_long, unalias
from bayeslong.design.translation import PACKAGE, in_python
from bayeslong.errors import BayeslongError, DataWarning, FormulaError

#: The options of a model that hold a formula with no response.
_FORMULA_OPTIONS = (
    "dispersion",
    "zero_inflation",
    "hurdle",
    "nominal",
    "dropout",
    "variance",
    "correlation",
)
#: Those that hold a column's name or an expression.
_EXPRESSION_OPTIONS = ("trials", "offset", "weights", "censored")
#: Those that can name a column, which ``.`` then leaves out.
_COLUMN_OPTIONS = ("subject", "time", *_EXPRESSION_OPTIONS)

_TEXT = r""""[^"]*"|'[^']*'"""
_NAME = r"(?<![\w.])[^\W\d][\w.]*"
_CODE_START = re.compile(rf"{_TEXT}|(?<![\w.]){PACKAGE}?[^\W\d][\w.]*\s*(?=[(\[])|(?=[({{])")
_CODE_GOES_ON = re.compile(r"(?:\.[^\W\d]\w*)*(?=[(\[])|(?:\.[^\W\d]\w*)+")
_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_DOTTED = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)+")
_WORDS = re.compile(r"[\w.]+(-[\w.]+)*")
_COMPARISON = re.compile(r"[<>!]|==")


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text))


def _occurrence(name: str) -> re.Pattern[str]:
    """Matches text in quotes, or else, as its group, `name` where it is no part of another name."""
    return re.compile(rf"{_TEXT}|(?<![\w.])({re.escape(name)})(?![\w(]|\.\w++(?![.(]))")


def _is_condition(text: str) -> bool:
    """Whether what stands in a pair of brackets is a condition, and not terms or a group term."""
    last = outside_brackets(text).rpartition("|")[2]
    return bool(_COMPARISON.search(last))


def _pieces(terms: str) -> Iterator[tuple[str, str]]:
    """Aliased `terms` as pairs: a stretch of the formula's own grammar, and the expression next."""
    consumed = position = 0
    while match := _CODE_START.search(terms, position):
        position = match.end()
        if match[0][:1] in ("'", '"'):
            continue
        end = closing_bracket(terms, position)
        if not match[0] and terms[position] == "(":
            if _is_condition(terms[position + 1 : end - 1]):
                yield terms[consumed:position], f"factor{terms[position:end]}"  # as R codes it
                consumed = end
            position = max(consumed, position + 1)
            continue
        while match[0] and (more := _CODE_GOES_ON.match(terms, end)):
            opens = terms[more.end() : more.end() + 1] in ("(", "[")
            end = closing_bracket(terms, more.end()) if opens else more.end()
        yield terms[consumed : match.start()], terms[match.start() : end]
        consumed = position = end
    yield terms[consumed:], ""


class Interpreter:
    """Spells out the formulas and expressions of one model.

    Parameters
    ----------
    scope
        What names stand for.
    source
        The table, if names are to be checked against it and ``.`` expanded.
    reserved
        The columns that ``.`` leaves out, besides the response.
    """

    def __init__(
        self, scope: Scope, source: Source | None = None, reserved: tuple[Any, ...] = ()
    ) -> None:
        self._scope, self._source, self._reserved = scope, source, list(reserved)
        awkward = (x for x in scope.columns if not x.isidentifier() and re.search(r"[^\W\d]", x))
        self._awkward = sorted(awkward, key=len, reverse=True)

    def formula(self, text: str) -> str:
        """A formula with or without a response. One that needs no change comes back as it was."""
        check_length_and_depth(text)
        aliased = self._with_whole_names(alias(text))
        with self._blaming_unquoted_names(aliased) as suspects:
            *left, right = split(aliased, "~")
            if len(left) > 1:
                return text  # the parser says what is wrong
            has_response = bool(left and left[0])
            sides = [*(map(self._response, left) if has_response else left), self._terms(right)]
            if sides != split(alias(text), "~"):
                text = unalias(" ~ ".join(sides).strip(), quote=True)
            if suspects:
                parse_formula(text, response=has_response, allow=EXTENSIONS)
        return text

    def expression(self, text: str) -> str:
        """An option that names a column, or computes one."""
        if text in self._scope.columns:
            return text
        check_length_and_depth(text)
        code = self._with_whole_names(alias(text)).strip().removeprefix("~").strip()
        with self._blaming_unquoted_names(code):
            if re.match(r"offset\s*\(", code) and outside_brackets(code).strip() == "offset":
                code = code.partition("(")[2][:-1]
            code = self._code(code)
        return text if code == alias(text) else unalias(code, quote=True)

    def _unquoted(self, text: str) -> list[str]:
        """The columns whose names stand in `text` without the backticks that Python would need."""
        return [
            name
            for name in self._awkward
            if name in text and any(match[1] for match in _occurrence(name).finditer(text))
        ]

    @contextmanager
    def _blaming_unquoted_names(self, text: str) -> Iterator[list[str]]:
        """If `text` cannot be parsed, and holds a name such as ``dose (mg)``, that is the cause."""
        suspects = [name for name in self._unquoted(text) if not _DOTTED.fullmatch(name)]
        try:
            yield suspects
        except FormulaError:
            if suspects := [name for name in suspects if not self._is_arithmetic(name)]:
                raise FormulaError(
                    f"{unalias(text, quote=True)!r} could not be read. Quote the name with "
                    f"backticks: `{suspects[0]}`."
                ) from None
            raise

    def _is_arithmetic(self, name: str) -> bool:
        """Whether a column's name is also columns and numbers, joined by operators."""
        operands = [operand.strip() for operand in re.split(r"[-+*/:^]", name)]
        return len(operands) > 1 and all(
            x in self._scope.columns or _is_number(x) for x in operands
        )

    def _with_whole_names(self, text: str) -> str:
        """`text` in which a column such as ``age-group`` is one name, and not a subtraction."""
        for name in self._unquoted(text):
            if _DOTTED.fullmatch(name) or _is_number(name):
                continue  # one word to the parser, which `in_python` settles inside calls
            if not _WORDS.fullmatch(name):
                message = (
                    f"{name} is not read as the column of that name. For the column, use "
                    f"backticks: `{name}`."
                )
            else:
                before = text
                text = _occurrence(name).sub(lambda x: encoded(x[1]) if x[1] else x[0], text)
                if text == before:  # it was part of a longer name
                    continue
                message = (
                    f"{name} is read as the column of that name. Write `{name}` to confirm that, "
                    f"or {name.replace('-', ' - ')} to subtract."
                )
            if self._is_arithmetic(name):
                warn(message, DataWarning)
        return text

    def _code(self, code: str) -> str:
        """One expression, in Python."""
        structure = re.match(r"(\w+)\s*\((.*\|.*)\)$", code, re.S)
        if structure and structure[1] in advice.GROUP_STRUCTURES:
            is_group_term = "|" in outside_brackets(code[code.index("(") + 1 : -1])
            if is_group_term and not self._scope.is_callers(structure[1]):
                raise FormulaError(
                    f"{unalias(code, quote=True)!r} {advice.GROUP_STRUCTURES[structure[1]]}"
                )
        try:
            if "#" in re.sub(_TEXT, "", code):
                raise FormulaError(f"{unalias(code, quote=True)!r}: {advice.syntax_remedy('#')}")
            code = in_python(code, self._scope)
            check_arguments(code, self._scope)
        except RecursionError:
            raise too_long(code) from None
        return code

    def _response(self, code: str) -> str:
        if not re.fullmatch(r"[^\W\d][\w.]*", code):
            code = self._code(code[1:-1].strip() if code[0] + code[-1] == "{}" else code)
        self._reserved += map(column_name, re.findall(rf"{_NAME}+(?!\s*\()", code))
        self._reserved += re.findall(r"(\w+)\.\w+\s*\(", code)
        return f"({code})" if "~" in outside_brackets(code) else code

    def _terms(self, text: str) -> str:
        pieces, has_dot = [], False
        for grammar, code in _pieces(text):
            for name in re.findall(_NAME, grammar) if "." in grammar else ():
                if name not in self._scope.columns and (
                    remedy := advice.stata_remedy(name, self._scope.columns)
                ):
                    raise FormulaError(f"{name} is Stata's notation, and no column. {remedy}")
            has_dot = has_dot or bool(_DOT.search(grammar))
            if re.fullmatch(r"index\s*\(\s*\.\s*(,.*)?\)", code, re.S):
                unused = (x for x in self._other_columns() if not self._mentions(text, x))
                code = code.replace(".", ", ".join(unused), 1)
            if code.startswith("{"):
                inner = self._code(code[1:-1])
                code = code if inner == code[1:-1] else f"I({inner})"
            elif code:
                code = self._code(code)
            pieces.append((re.sub(r"\s*%in%\s*", ":", grammar), code))
        text = "".join(grammar + code for grammar, code in pieces)
        if has_dot and self._source is not None:
            text = self._without_dots(pieces)
        self._check_terms(text, has_dot)
        return text

    @staticmethod
    def _mentions(text: str, code: str) -> bool:
        return any(column_name(name) == column_name(code) for name in re.findall(_NAME, text))

    def _other_columns(self) -> list[str]:
        """What ``.`` stands for, aliased."""
        columns = [] if self._source is None else self._source.columns
        return [alias(quote(name)) for name in columns if name not in self._reserved]

    def _without_dots(self, pieces: list[tuple[str, str]]) -> str:
        every = " + ".join(self._other_columns()) or "1"
        text = "".join(_DOT.sub(f"({every})", grammar) + code for grammar, code in pieces)
        terms = signed_terms(text)
        if ("-", f"({every})") in terms:
            raise FormulaError("'.' stands for all other columns, and cannot be subtracted.")
        written = (f"{sign} {every if term == f'({every})' else term}" for sign, term in terms)
        return " ".join(written).removeprefix("+ ")

    def _check_terms(self, text: str, has_dot: bool, nested: bool = False) -> None:
        """Name each term of a list, at any depth, that does not do what it seems to."""
        if not re.search(r"[-*:]", text):
            return
        effects, *groups = split(text, "|")
        terms = signed_terms(effects or "1")
        if nested and not groups and ("-", "1") in terms:
            shown = unalias(text, quote=True)
            warn(
                f"Inside the brackets of ({shown}), subtracting 1 does nothing. For arithmetic, "
                f"write I({shown}); for no intercept, put - 1 outside.",
                DataWarning,
            )
        for k, (sign, term) in enumerate(terms):
            if sign == "-" and term not in ("0", "1"):
                self._check_subtracted(term, terms[:k], has_dot)
            crossed = split(term.replace("**", "^"), "*")
            factors = [split(x, "^")[0] for product in crossed for x in split(product, ":")]
            for factor in dict.fromkeys(factors):
                if factor.startswith("(") and factor.endswith(")"):
                    if not outside_brackets(factor):
                        self._check_terms(factor[1:-1].strip() or "1", has_dot, nested=True)
                elif factors.count(factor) > 1 and re.match(_NAME, factor):
                    shown = unalias(factor, quote=True)
                    warn(
                        f"In {unalias(term, quote=True)!r}, {shown} crossed with itself is just "
                        f"{shown}. For its square, write I({shown}**2).",
                        DataWarning,
                    )

    def _check_subtracted(self, term: str, earlier: list[tuple[str, str]], has_dot: bool) -> None:
        shown = unalias(term, quote=True)
        previous = unalias(earlier[-1][1], quote=True) if earlier else ""
        arithmetic = f"For arithmetic, write I({previous} - {shown})".replace("I( - ", "I(-")
        if _is_number(term):
            raise FormulaError(f"A formula subtracts terms, and {term} is not one. {arithmetic}.")
        if self._source is not None:
            self._source.require(x for x in self._columns_in(term) if x != "lag")
        if has_dot and re.fullmatch(_NAME, term):
            return
        present = " ".join(f"{sign} {other}" for sign, other in earlier)
        with suppress(FormulaError):  # the parser will say what is wrong
            if (removed := plain_terms(term)) and removed.isdisjoint(plain_terms(present)):
                warn(
                    f"Subtracting {shown!r} does nothing, because no such term comes before it. "
                    f"{arithmetic}.",
                    DataWarning,
                )

    def _columns_in(self, terms: str) -> list[str]:
        scope = Scope(self._scope.columns, outside=self._scope.outside)  # which may adopt names
        columns: list[str] = []
        for grammar, code in _pieces(terms):
            columns += map(column_name, re.findall(_NAME, grammar))
            if code and not re.match(r"(s|te|offset|index)\s*\(", code):
                columns += scope.roles(ast.unparse(parse(code)))
        return columns


def term_label(text: str, scope: Scope) -> str:
    """The label of the one term in `text`, such as ``I(x ** 2)`` for ``I(x^2)``; or else `text`."""
    part, tilde, term = text.partition("~") if re.match(r"\w+~", text) else ("", "", text)
    with suppress(BayeslongError):
        labels = Design(parse_formula(Interpreter(scope).formula(term)), scope).term_labels
        if len(labels) == 1:
            return part + tilde + labels[0]
    return text


def interpret(
    formula: str, options: Mapping[str, Any], source: Source, scope: Scope
) -> tuple[str, dict[str, Any]]:
    """A model's formula and options, spelt out. The model refuses a formula that is not text."""
    texts = {name: value for name, value in options.items() if isinstance(value, str)}
    interpreter = Interpreter(scope, source, tuple(texts.get(name) for name in _COLUMN_OPTIONS))
    if isinstance(formula, str):
        formula = interpreter.formula(formula)
    for name, text in texts.items():
        if name in _FORMULA_OPTIONS:
            texts[name] = interpreter.formula(text)
        elif name in _EXPRESSION_OPTIONS:
            texts[name] = interpreter.expression(text)
    return formula, {**options, **texts}
