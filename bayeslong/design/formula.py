"""Formulas: formulaic's, plus offset(), s(), te(), index() and lme4's group terms."""

import ast
import keyword
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

import formulaic
from formulaic.parser.types import Factor, Term

from bayeslong._options import enforce_limit
from bayeslong.design.advice import syntax_remedy
from bayeslong.design.names import alias, encoded, parse, unalias
from bayeslong.errors import FormulaError

_PAIRS = {"(": ")", "[": "]", "{": "}"}
_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")
_BRACKET = re.compile(_TEXT.pattern + r"|[][(){}]")
_SPECIAL = ("s", "te", "offset", "index")
_REMEDIES = {
    "group": "is a group term, which this formula does not take; a GLMM takes them in its mean, "
    "its dispersion and its zero part",
    "index": "is an index, which only the mean formula of a SingleIndexModel takes",
    "s": "is a spline, which this model does not take; use bs(x, df=5) for a fixed basis",
    "offset": "is an offset, which this formula does not take",
}
#: What a formula may hold besides the plain terms of formulaic.
EXTENSIONS = tuple(_REMEDIES)
#: A power of a sum forms each product in every order, so `_expansion` overstates its terms. The
#: limit on terms allows it this factor.
_REPEATS_IN_A_POWER = 20
#: Bounds that keep `_expansion` finite. Both lie far beyond any limit on terms.
_HIGHEST_POWER, _MOST_PRODUCTS = 30, 1e9


def check_length_and_depth(text: str) -> None:
    """Refuse a formula or an expression that is too long or too deeply nested to read quickly."""
    remedy = "Compute its expressions in columns, and write . for all other columns."
    enforce_limit("FORMULA_LENGTH", len(text), "The number of characters in a formula", remedy)
    _check_depth(text)


def _check_depth(text: str) -> None:
    brackets = re.findall(r"[][(){}]", re.sub(rf"{_TEXT.pattern}|`[^`]*`", "", text))
    depth = max(accumulate(1 if bracket in _PAIRS else -1 for bracket in brackets), default=0)
    enforce_limit("FORMULA_DEPTH", depth, "The depth of a formula's brackets", "Remove some.")


def closing_bracket(text: str, opening: int) -> int:
    """The position just after the bracket that closes the one at `opening`."""
    depth = 0
    for match in _BRACKET.finditer(text, opening):
        depth += (match[0] in _PAIRS) - (match[0] in _PAIRS.values())
        if not depth:
            return match.end()
    return len(text)


def top_level(text: str) -> Iterator[tuple[int, str]]:
    """The characters of `text` that stand outside all brackets and quotes."""
    waiting: list[str] = []
    for position, character in enumerate(text):
        if waiting and character == waiting[-1]:
            waiting.pop()
        elif waiting and waiting[-1] in "'\"":
            continue
        elif character in _PAIRS or character in "'\"":
            waiting.append(_PAIRS.get(character, character))
        elif character in ")]}`":
            waiting.append("?")
            break
        elif not waiting:
            yield position, character
    if waiting:
        raise FormulaError(
            f"The brackets or quotes of {unalias(text.strip(), quote=True)!r} do not match. "
            "Close each one that is opened."
        )


def outside_brackets(text: str) -> str:
    """`text` without its brackets, its quotes and what they hold."""
    return "".join(character for _, character in top_level(text))


@lru_cache(maxsize=4096)
def _separators(text: str, separator: str) -> tuple[int, ...]:
    return tuple(position for position, character in top_level(text) if character == separator)


def split(text: str, separator: str) -> list[str]:
    """`text` cut at each `separator` outside brackets and quotes."""
    cuts = _separators(text, separator)
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def signed_terms(text: str) -> list[tuple[str, str]]:
    """Each term of a sum, with the + or - before it."""
    marks = [(position, sign) for position, sign in top_level(text) if sign in "+-"]
    starts, ends = [(-1, "+"), *marks], [*(position for position, _ in marks), len(text)]
    terms = [(sign, text[a + 1 : b].strip()) for (a, sign), b in zip(starts, ends, strict=True)]
    if not terms[-1][1]:
        raise FormulaError(
            f"The formula {unalias(text.strip(), quote=True)!r} ends without a term. "
            "Add one, or write 1 for an intercept alone."
        )
    return [(sign, term) for sign, term in terms if term]


def with_terms_replaced(formula: str, replacement: Callable[[str], str]) -> str:
    """`formula`, with each term that it adds passed through `replacement`, in aliased form."""
    *left, right = split(" ".join(alias(formula).splitlines()), "~")
    pieces = (split(piece, "-") for piece in split(right, "+"))
    terms = (" - ".join([replacement(added), *removed]) for added, *removed in pieces)
    return unalias(" ~ ".join([*left, " + ".join(terms)]), quote=True)


def _holds_group_term(term: str) -> bool:
    """Whether a bar stands outside every call in `term`, where it would be a logical or."""
    while call := re.search(r"(?<=\w)\s*[(\[]|\{", term):
        term = f"{term[: call.start()]} +{term[closing_bracket(term, call.end() - 1) :]}"
    return "|" in term


@lru_cache(maxsize=4096)
def _kind(term: str) -> str:
    """Which of our extensions a top-level term is, or "plain"."""
    outside = outside_brackets(term).strip()
    bracketed = not outside and term.startswith("(") and term.endswith(")")
    if bracketed and "|" in term and len(split(term[1:-1], "|")) > 1:
        return "group"
    if outside in _SPECIAL and re.match(rf"{outside}\s*\(", term) and term.endswith(")"):
        return "s" if outside == "te" else outside
    shown, term = unalias(term, quote=True), _TEXT.sub("''", term)
    if "|" in outside:
        raise FormulaError(
            f"The bar in {shown!r} stands outside brackets. Write a group term as y ~ x + (1 + x | "
            "group), a zero part as zero_inflation='~ z', and SAS's a|b as a * b."
        )
    if "|" in term and _holds_group_term(term):
        raise FormulaError(
            f"{shown!r} is a malformed group term. Write it in its own brackets and add it to the "
            "other terms, as in y ~ x + (1 + x | group)."
        )
    if match := re.search(rf"(?<![\w.])({'|'.join(_SPECIAL)})\s*\(", term):
        hints = {
            "s": "a curve that varies with z, write s(x, by=z)",
            "te": "a surface that varies with w, write te(x, z, by=w)",
        }
        hint = f" For {hints[match[1]]}." if match[1] in hints else ""
        raise FormulaError(f"{match[1]}() must be a term of its own, not part of {shown!r}.{hint}")
    return "plain"


@dataclass(frozen=True)
class GroupTerm:
    """``(effects | groups)``, with both sides aliased. `independent` marks a double bar."""

    effects: str
    groups: str
    independent: bool


def _group_term(term: str) -> GroupTerm:
    sides = split(term[1:-1], "|")
    independent = len(sides) == 3 and not sides[1]
    if not (len(sides) == 2 or independent) or not sides[0] or not sides[-1]:
        raise FormulaError(
            f"{unalias(term, quote=True)!r} is a malformed group term. It needs effects on the "
            "left of one bar and a grouping column on the right, as in (1 + x | group)."
        )
    return GroupTerm(sides[0], sides[-1], independent)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. All code in it is aliased; see `names.alias`.

    Attributes
    ----------
    response
        The left side, or None.
    plain
        The terms that formulaic builds, as its own object.
    smooths, indexes
        The ``s(...)`` or ``te(...)`` calls, and the ``index(...)`` calls.
    offsets
        The code inside each ``offset(...)``.
    """

    response: str | None
    plain: formulaic.SimpleFormula
    smooths: tuple[ast.Call, ...] = ()
    indexes: tuple[ast.Call, ...] = ()
    offsets: tuple[str, ...] = ()
    groups: tuple[GroupTerm, ...] = ()

    @property
    def codes(self) -> list[str]:
        """The expression of each factor of the plain terms."""
        factors = [factor for term in self.plain for factor in term.factors]
        return [*dict.fromkeys(f.expr for f in factors if f.eval_method.value != "literal")]


@lru_cache(maxsize=256)
def _expansion(text: str) -> float:
    """An upper bound on the products that expanding `text` has to form."""
    total = 0.0
    for _, term in signed_terms(text) if text.strip() else ():
        crossed = 1.0
        for part in split(term.replace("**", "^"), "*"):
            size = 1.0
            for piece in (x for nested in split(part, "/") for x in split(nested, ":")):
                base, *powers = split(piece, "^")
                grouped = base.startswith("(") and not any(top_level(base))
                count = _expansion(base[1:-1]) if grouped else 1.0
                for power in powers:
                    if count == 1:
                        shown = unalias(base, quote=True)
                        raise FormulaError(
                            f"In a formula, a power crosses terms, so that of {shown!r} alone does "
                            f"nothing. For arithmetic write I({shown}**{power})."
                        )
                    digits = re.sub(r"\D", "", power)[:3]
                    count = min(count, _MOST_PRODUCTS) ** min(int(digits or 1), _HIGHEST_POWER)
                size = min(size * count, _MOST_PRODUCTS)
            crossed = min(crossed * (size + len(split(part, "/"))), _MOST_PRODUCTS)
        total += crossed - 1
    return total


def _looked_up(factor: Factor) -> Factor:
    """A factor whose values are handed to formulaic, so that it evaluates nothing itself."""
    code, method = factor.expr, factor.eval_method.value
    if method == "literal":
        return factor
    if method == "lookup" and (not code.isidentifier() or keyword.iskeyword(code)):
        code = encoded(code)  # wt.kg or class, which Python does not read as a name
    return Factor(code, eval_method="lookup")


def _shown(text: str) -> str:
    return unalias(text.removeprefix("+ "), quote=True)


def _plain(terms: Sequence[tuple[str, str]]) -> formulaic.SimpleFormula:
    text = " ".join(f"{sign} {term}" for sign, term in terms)
    shown = _shown(text)
    repeats = _REPEATS_IN_A_POWER if re.search(r"\^|\*\*", text) else 1
    what, remedy = f"The number of terms in {shown[:200]!r}", "Keep to interactions of low order."
    enforce_limit("DESIGN_COLUMNS", _expansion(text) / repeats, what, remedy)
    return formulaic.SimpleFormula(_expanded(text))


@lru_cache(maxsize=256)
def _expanded(text: str) -> tuple[Term, ...]:
    """The terms of a signed sum. A simulation study asks for the same ones in each replicate."""
    shown = _shown(text)
    try:
        parsed = formulaic.Formula(f"1 {text}")
    except RecursionError:
        raise FormulaError(
            f"{shown[:200]!r} has more operators in a row than Python can read. Use fewer terms."
        ) from None
    except Exception as error:
        cause = unalias(str(error).partition("\n")[0], quote=True).replace("``", "`")
        remedy = syntax_remedy(text, terms=True) or (
            f"{cause} Quote a column name that has spaces or signs with backticks, as in `dose mg`."
        )
        raise FormulaError(f"The terms {shown!r} could not be read. {remedy}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise FormulaError(f"{shown!r} must be a plain list of terms.")
    looked_up = (Term([_looked_up(factor) for factor in term.factors]) for term in parsed)
    return tuple(dict.fromkeys(looked_up))


def plain_terms(text: str) -> set[Term]:
    """The terms that an aliased sum expands to, without the intercept."""
    terms = [(sign, term) for sign, term in signed_terms(text or "1") if _kind(term) == "plain"]
    return {term for term in _plain(terms) if str(term) != "1"}


def _call(term: str) -> ast.Call:
    node = parse(term)
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name) or not node.args:
        raise FormulaError(f"{unalias(term, quote=True)!r} needs a column in its brackets.")
    return node


def parse_formula(
    text: str,
    *,
    option: str = "formula",
    response: bool = False,
    allow: Sequence[str] = ("s", "offset"),
) -> Formula:
    """Parse a two-sided formula if `response`, else a one-sided one, whose ``~`` is optional.

    `allow` lists the extensions that it may use: "s", "offset", "index" and "group".
    """
    example = "'y ~ x'" if response else "'~ x'"
    if not isinstance(text, str):
        raise FormulaError(f"{option} must be text such as {example}, not {type(text).__name__}.")
    _check_depth(text)
    *left, right = split(" ".join(alias(text).splitlines()), "~")
    if len(left) > 1 or bool(left and left[0]) != response:
        wanted = "a response, one ~ and terms" if response else "terms only, with no response"
        raise FormulaError(f"{option}={text!r} must have {wanted}, as in {example}.")
    extensions: dict[str, list[str]] = {kind: [] for kind in _REMEDIES}
    plain = []
    for sign, term in signed_terms(right):
        kind, shown = _kind(term), unalias(term, quote=True)
        if kind == "plain":
            plain.append((sign, term))
        elif kind not in allow:
            raise FormulaError(f"{shown!r} {_REMEDIES[kind]}.")
        elif sign == "-":
            raise FormulaError(f"{shown!r} cannot be subtracted. Leave it out, or add it.")
        elif kind == "offset" or term not in extensions[kind]:
            extensions[kind].append(term)
    offsets = [_call(term) for term in extensions["offset"]]
    if any(len(call.args) > 1 or call.keywords for call in offsets):
        raise FormulaError("offset() takes one expression, as in offset(log(years)).")
    return Formula(
        response=_response(left[0]) if response else None,
        plain=_plain(plain),
        smooths=tuple(_call(term) for term in extensions["s"]),
        indexes=tuple(_call(term) for term in extensions["index"]),
        offsets=tuple(ast.unparse(call.args[0]) for call in offsets),
        groups=tuple(_group_term(term) for term in extensions["group"]),
    )


@lru_cache(maxsize=256)
def _response(code: str) -> str:
    if re.fullmatch(r"[^\W\d]\w*(\.\w+)+", code) or keyword.iskeyword(code):
        return encoded(code)
    return ast.unparse(parse(code[1:-1] if code[0] + code[-1] == "{}" else code))
