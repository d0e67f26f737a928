"""The terms of one of a model's formulas, their hierarchy, and the models made of some of them."""

import ast
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayeslong._messages import listing, nearest, show, warn
from bayeslong._options import choose
from bayeslong.core.model import Model
from bayeslong.design.formula import Formula, parse_formula, split
from bayeslong.design.interpretation import Interpreter
from bayeslong.design.matrix import Design
from bayeslong.design.names import alias, unalias
from bayeslong.design.surfaces import spline_term
from bayeslong.errors import BayeslongError, OptionError
from bayeslong.nested.candidate import Candidate

_PRIORS = "The search used maximum likelihood; only the final fit has the model's priors."


@dataclass(frozen=True)
class Term:
    """A term's name, its text in a formula, and the variables that it multiplies."""

    label: str
    code: str
    factors: frozenset[str]

    def within(self, other: "Term") -> bool:
        """Whether this is a margin of `other`, as a is of a:b, x of s(x), and s(x) of te(x, z)."""
        return self.factors < other.factors


def _plain_terms(formula: Formula) -> list[Term]:
    terms = []
    for term in formula.plain:
        if str(term) != "1":
            # In a formula, any expression but a name or a call needs braces.
            pieces = [f.expr if _is_name_or_call(f.expr) else f"{{{f.expr}}}" for f in term.factors]
            factors = frozenset(f.expr for f in term.factors)
            terms.append(Term(unalias(str(term)), ":".join(pieces), factors))
    return terms


def _is_name_or_call(code: str) -> bool:
    tree = ast.parse(code, mode="eval").body
    return isinstance(tree, ast.Name | ast.Constant) or (
        isinstance(tree, ast.Call) and code.partition("(")[0].replace(".", "_").isidentifier()
    )


def terms_of(design: Design) -> list[Term]:
    """The plain and spline terms of a design, without its intercept."""
    terms = _plain_terms(design.formula)
    for call in design.formula.smooths:
        smooth = spline_term(call, design.scope)
        factors = {smooth.code, *(x.code for x in smooth.expressions)}
        factors |= {f"s({x.code})" for x in smooth.variables}
        terms.append(Term(smooth.label, ast.unparse(call), frozenset(factors)))
    return terms


def require_model(model: Any) -> Model:
    """`model`, or the model of a fit."""
    model = getattr(model, "model", model)
    if not isinstance(model, Model):
        raise OptionError(
            "Selection takes a model with every candidate, such as bl.GLM('y ~ a + b', data), "
            f"not a {type(model).__name__}."
        )
    return model


def _formula_option(model: Model, part: str) -> str:
    """The argument of the model that holds a part's formula."""
    return "formula" if part == "mean" else model.nesting.formula_options.get(part, part)


def formula_text(model: Model, part: str) -> str:
    """A part's formula, as the model was given it."""
    return model.formula if part == "mean" else model.options[_formula_option(model, part)]


def rewritten(model: Model, part: str, codes: Iterable[str]) -> dict[str, str]:
    """The argument of `rebuilt` that gives a part these terms.

    Its intercept, offsets, index and group terms stay as they are.
    """
    text = formula_text(model, part)
    allowed = ("s", "offset", "index", "group")
    formula = parse_formula(text, response=part == "mean", allow=allowed)
    terms = [*map(ast.unparse, formula.indexes), *codes]
    if all(str(term) != "1" for term in formula.plain):
        terms.insert(0, "0")
    terms = (terms or ["1"]) + [f"offset({code})" for code in formula.offsets]
    terms += [f"({x.effects} {'||' if x.independent else '|'} {x.groups})" for x in formula.groups]
    response = split(alias(text), "~")[0] if part == "mean" else ""
    text = unalias(f"{response} ~ {' + '.join(terms)}".strip(), quote=True)
    return {_formula_option(model, part): text}


def final_fit(model: Model, chosen: Candidate, changes: Mapping[str, str]) -> tuple[Any, list[str]]:
    """The fit to report, with those of the model's priors that still apply, and its notes."""
    priors = model.user_priors
    if priors is None:
        fit = chosen.fit
        for message, category in chosen.warnings:
            warn(message, category)
        return fit, []
    if isinstance(priors, Mapping):
        layout, others = chosen.model.layout, chosen.model.priors.others
        valid_keys = {*layout.names, *layout.terms, *layout.parts, *others}
        priors = {key: x for key, x in priors.items() if key.removeprefix("mean~") in valid_keys}
    final: Any = model.rebuilt(**changes, priors=priors)
    return final.fit(**chosen.options), [_PRIORS]


class SearchSpace:
    """The candidates of a search: the terms of one part of `model`, on that model's rows.

    Attributes
    ----------
    all
        Every term of that part, in the order of its formula.
    forced
        The terms that the caller forces in, with their margins.
    """

    def __init__(
        self, model: Any, part: str, force: str | Iterable[str], options: Mapping[str, Any] | None
    ) -> None:
        self.model, self.options = require_model(model), dict(options or {})
        parts = [
            name
            for name in self.model.designs
            if name == "mean"
            or self.model.options.get(_formula_option(self.model, name)) is not None
        ]
        options_as_parts = (
            x for x in parts if x != "mean" and _formula_option(self.model, x) == part
        )
        self.part = choose("part", next(options_as_parts, part), parts)
        self.all = terms_of(self.model.designs[self.part])
        if not self.all:
            raise OptionError(
                f"The {self.part} formula has no terms to choose from. Build the model with every "
                "candidate in that formula."
            )
        named = [
            self._term_named(name) for name in ([force] if isinstance(force, str) else force or ())
        ]
        self.forced = tuple(x for x in self.all if any(x == y or x.within(y) for y in named))

    def _term_named(self, name: Any) -> Term:
        labels = [term.label for term in self.all]
        if name in labels:
            return self.all[labels.index(name)]
        try:
            scope = self.model.scope
            spelt_out = Interpreter(scope).formula(name) if isinstance(name, str) else name
            (wanted,) = terms_of(Design(parse_formula(spelt_out), scope))
            return next(term for term in self.all if term.factors == wanted.factors)
        except (BayeslongError, ValueError, StopIteration):
            raise OptionError(
                f"force names {show(name)}, which is not a term of the {self.part} formula."
                f"{nearest(name, labels)} Its terms are {listing(labels, 30)}."
            ) from None

    def use_likelihood(self) -> None:
        """Unless told otherwise, fit by maximum likelihood a model whose default is REML."""
        self.options = {**self.model.nesting.likelihood_options, **self.options}

    def facts(self, terms: Sequence[Term]) -> dict[str, str]:
        """What a summary's head adds, if the search was not of the mean."""
        return {k.capitalize(): x for k, x in self.changes(terms).items() if k != "formula"}

    def changes(self, terms: Sequence[Term]) -> dict[str, str]:
        return rewritten(self.model, self.part, [term.code for term in terms])

    def candidate(self, terms: Sequence[Term]) -> Candidate:
        """The model with just these terms, to be fitted by maximum likelihood when needed."""
        return Candidate.rebuilt(self.model, self.changes(terms), self.options)

    def can_enter(self, terms: Sequence[Term]) -> list[Term]:
        """The other terms whose margins are all among `terms`."""
        outside = [term for term in self.all if term not in terms]
        return [term for term in outside if not any(x.within(term) for x in outside)]

    def can_leave(self, terms: Sequence[Term]) -> list[Term]:
        """Those of `terms` that are not forced in, nor a margin of another."""
        return [x for x in terms if x not in self.forced and not any(map(x.within, terms))]

    def subsets(self, max_terms: int) -> Iterator[tuple[Term, ...]]:
        """Each hierarchical set of at most `max_terms` terms, together with the forced ones."""
        free = sorted((x for x in self.all if x not in self.forced), key=lambda x: len(x.factors))
        margins = [{j for j, x in enumerate(free) if x.within(term)} for term in free]
        stack: list[tuple[int, ...]] = [()]
        while stack:
            chosen = stack.pop()
            yield (*self.forced, *(free[k] for k in chosen))
            if len(chosen) < max_terms:
                later = range(len(free) - 1, chosen[-1] if chosen else -1, -1)
                stack += [(*chosen, k) for k in later if margins[k].issubset(chosen)]
