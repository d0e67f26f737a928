"""Formulas: formulaic's, plus offset(), s(), index() and lme4's group terms."""

import ast
import keyword
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import formulaic
from formulaic.parser.types import Factor, Term

from bayeslong import limits
from bayeslong.design.names import alias, encoded, parse, quote, unalias
from bayeslong.errors import FormulaError

_PAIRS = {"(": ")", "[": "]", "{": "}"}
_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")
_SPECIAL = ("s", "offset", "index")
_REMEDIES = {
    "group": "is a group term, which only the mean formula of a GLMM or SingleIndexModel takes",
    "index": "is an index, which only the mean formula of a SingleIndexModel takes",
    "s": "is a spline, which this model does not take; use bs(x, df=5) for a fixed basis",
    "offset": "is an offset, which this formula does not take",
}


def _top_level(text: str) -> Iterator[tuple[int, str]]:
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


def split(text: str, separator: str) -> list[str]:
    """`text` cut at each `separator` outside brackets and quotes."""
    cuts = [position for position, character in _top_level(text) if character == separator]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _signed_terms(text: str) -> list[tuple[str, str]]:
    marks = [(position, sign) for position, sign in _top_level(text) if sign in "+-"]
    starts, ends = [(-1, "+"), *marks], [*(position for position, _ in marks), len(text)]
    terms = [(sign, text[a + 1 : b].strip()) for (a, sign), b in zip(starts, ends, strict=True)]
    if not terms[-1][1]:
        raise FormulaError(
            f"The formula {unalias(text.strip(), quote=True)!r} ends without a term. "
            "Add one, or write 1 for an intercept alone."
        )
    return [(sign, term) for sign, term in terms if term]


def _kind(term: str) -> str:
    """Which of our extensions a top-level term is, or "plain"."""
    outside = "".join(character for _, character in _top_level(term)).strip()
    bracketed = not outside and term.startswith("(") and term.endswith(")")
    if bracketed and "|" in term and len(split(term[1:-1], "|")) > 1:
        return "group"
    if outside in _SPECIAL and re.match(rf"{outside}\s*\(", term) and term.endswith(")"):
        return outside
    shown, term = unalias(term, quote=True), _TEXT.sub("''", term)
    if "|" in outside or re.search(
        r"(^|[:*/(+])\s*\([^()]*\|", re.sub(r"\bI\(.*\)|\{.*\}", "", term)
    ):
        raise FormulaError(
            f"{shown!r} is a malformed group term. Write it in its own brackets and add it to the "
            "other terms, as in y ~ x + (1 + x | group)."
        )
    if match := re.search(rf"(?<![\w.])({'|'.join(_SPECIAL)})\s*\(", term):
        hint = " For a curve that varies with z, write s(x, by=z)." if match[1] == "s" else ""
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
    """A parsed formula. All code in it is aliased; see `expressions.alias`.

    Attributes
    ----------
    response
        The left side, or None.
    plain
        The terms that formulaic builds, as its own object.
    smooths, indexes
        The ``s(...)`` and ``index(...)`` calls.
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


def _expansion(text: str) -> float:
    """An upper bound on the products that expanding `text` has to form."""
    total = 0.0
    for _, term in _signed_terms(text) if text.strip() else ():
        crossed = 1.0
        for part in split(term.replace("**", "^"), "*"):
            size = 1.0
            for piece in (x for nested in split(part, "/") for x in split(nested, ":")):
                base, *powers = split(piece, "^")
                grouped = base.startswith("(") and not any(_top_level(base))
                count = _expansion(base[1:-1]) if grouped else 1.0
                for power in powers:
                    if count == 1:
                        shown = unalias(base, quote=True)
                        raise FormulaError(
                            f"In a formula, a power crosses terms, so that of {shown!r} alone does "
                            f"nothing. For arithmetic write I({shown}**{power})."
                        )
                    digits = re.sub(r"\D", "", power)[:3]
                    count = min(count, 1e9) ** min(int(digits or 1), 30)
                size = min(size * count, 1e18)
            crossed = min(crossed * (size + len(split(part, "/"))), 1e18)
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


def _plain(terms: Sequence[tuple[str, str]]) -> formulaic.SimpleFormula:
    text = " ".join(f"{sign} {term}" for sign, term in terms)
    shown = unalias(text.removeprefix("+ "), quote=True)
    try:
        size = _expansion(text)
    except RecursionError:
        raise FormulaError("The formula is nested too deeply. Remove some brackets.") from None
    # A power forms each product in every order, so it has far fewer terms than this bound.
    what, remedy = f"The number of terms in {shown!r}", "Keep to interactions of low order."
    limits._enforce(
        "DESIGN_COLUMNS", size / (20 if re.search(r"\^|\*\*", text) else 1), what, remedy
    )
    try:
        parsed = formulaic.Formula(f"1 {text}")
    except Exception as error:
        cause = unalias(str(error).partition("\n")[0], quote=True).replace("``", "`")
        raise FormulaError(
            f"The terms {shown!r} could not be read. {cause} Quote a column name that has spaces "
            "or signs with backticks, as in `dose mg`."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise FormulaError(f"{shown!r} must be a plain list of terms.")
    terms_found = (Term([_looked_up(factor) for factor in term.factors]) for term in parsed)
    return formulaic.SimpleFormula(list(dict.fromkeys(terms_found)))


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
    *left, right = split(" ".join(alias(text).splitlines()), "~")
    if len(left) > 1 or bool(left and left[0]) != response:
        wanted = "a response, one ~ and terms" if response else "terms only, with no response"
        raise FormulaError(f"{option}={text!r} must have {wanted}, as in {example}.")
    found: dict[str, list[str]] = {kind: [] for kind in _REMEDIES}
    plain = []
    for sign, term in _signed_terms(right):
        kind, shown = _kind(term), unalias(term, quote=True)
        if kind == "plain":
            plain.append((sign, term))
        elif kind not in allow:
            raise FormulaError(f"{shown!r} {_REMEDIES[kind]}.")
        elif sign == "-":
            raise FormulaError(f"{shown!r} cannot be subtracted. Leave it out, or add it.")
        elif kind == "offset" or term not in found[kind]:
            found[kind].append(term)
    offsets = [_call(term) for term in found["offset"]]
    if any(len(call.args) > 1 or call.keywords for call in offsets):
        raise FormulaError("offset() takes one expression, as in offset(log(years)).")
    return Formula(
        response=_response(left[0]) if response else None,
        plain=_plain(plain),
        smooths=tuple(_call(term) for term in found["s"]),
        indexes=tuple(_call(term) for term in found["index"]),
        offsets=tuple(ast.unparse(call.args[0]) for call in offsets),
        groups=tuple(_group_term(term) for term in found["group"]),
    )


def _response(code: str) -> str:
    if re.fullmatch(r"[^\W\d]\w*(\.\w+)+", code) or keyword.iskeyword(code):
        return encoded(code)
    return ast.unparse(parse(code[1:-1] if code[0] + code[-1] == "{}" else code))


def expand_dot(text: str, columns: Sequence[str], taken: Sequence[str]) -> str:
    """Replace a term that is just ``.`` by every column not in `taken` or on the left side."""
    if not isinstance(text, str) or "." not in text or len(sides := split(alias(text), "~")) != 2:
        return text
    terms = _signed_terms(sides[1])
    if all(term != "." for _, term in terms):
        return text
    left = set(re.findall(r"[\w.]+", sides[0]))
    rest = [
        alias(quote(name))
        for name in columns
        if name not in taken and not left & {name, alias(f"`{name}`")}
    ]
    every = " + ".join(rest) or "1"
    if ("-", ".") in terms:
        raise FormulaError("'.' stands for all other columns, and cannot be subtracted.")
    right = " ".join(f"{sign} {every if term == '.' else term}" for sign, term in terms)
    return unalias(f"{sides[0]} ~ {right.removeprefix('+ ')}", quote=True)
