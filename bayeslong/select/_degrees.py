"""The three polynomial degrees of a joint model, by an information criterion."""

import ast
import numbers
from collections.abc import Iterable, Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np

from bayeslong._options import choose, enforce_limit, whole_number
from bayeslong.core.layout import qualified
from bayeslong.core.model import Model
from bayeslong.core.nesting import PolynomialVariable
from bayeslong.design.names import alias, parse, quote, unalias
from bayeslong.errors import OptionError
from bayeslong.nested.candidate import Candidate
from bayeslong.results.selection import Selection
from bayeslong.select._ranking import ranked
from bayeslong.select._terms import (
    Term,
    final_fit,
    formula_text,
    require_model,
    rewritten,
    terms_of,
)

#: Times that agree to this many decimals of their range count as one.
_DISTINCT_DECIMALS = 10


class DegreeSelection(Selection):
    """A `Selection` whose ``degrees`` holds the chosen degree of each part, by name."""

    def __init__(self, degrees: Mapping[str, int], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.degrees, model = dict(degrees), self.fit.model
        self.facts = {
            "Degrees": ", ".join(f"{part} {degree}" for part, degree in degrees.items()),
            **{part.capitalize(): formula_text(model, part) for part in degrees},
        }


def _degree(node: ast.expr, name: str) -> int | None:
    """The degree of an expression that is a polynomial in `name`, or None if it is not one."""
    match node:
        case ast.Name(id=identifier) if identifier == name:
            return 1
        case ast.Constant(value=int() | float()):
            return 0
        case ast.Call(func=ast.Name(id="I" | "center" | "scale" | "poly"), args=[inner, *_]):
            return _degree(inner, name)
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(exponent))):
            return (base := _degree(left, name)) and base * exponent
        case ast.BinOp(left=left, op=ast.Div(), right=ast.Constant()):
            return _degree(left, name)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mult() as op, right=right):
            a, b = _degree(left, name), _degree(right, name)
            if a is not None and b is not None:
                return a + b if isinstance(op, ast.Mult) else max(a, b)
    return None


class _Polynomial:
    """One part's polynomial in time or lag, and the terms that stay beside it.

    Attributes
    ----------
    lowest
        The degree that the part's interactions need as their margins.
    highest
        The degree that the distinct values allow.
    default
        The highest degree to try, unless the caller gives one.
    """

    def __init__(self, model: Model, part: str, variable: PolynomialVariable) -> None:
        design, values = model.designs[part], variable.values
        self.part, self.name = part, alias(quote(variable.name))
        terms = terms_of(design)
        powers = {}
        for term in terms:
            if len(term.factors) == 1 and (power := _degree(parse(*term.factors), self.name)):
                powers[term] = power * len(design.terms.get(term.label, [0]))
        self.others = [term for term in terms if term not in powers]
        interactions = [term for term in self.others if not term.code.startswith("s(")]
        self.margins = [term for term in powers if any(map(term.within, interactions))]
        self.lowest = max((powers[term] for term in self.margins), default=0)
        self.highest = (
            len(np.unique(np.round(values / (np.ptp(values) or 1.0), _DISTINCT_DECIMALS))) - 1
        )
        self.default = max([variable.highest_degree, *powers.values()])

    def degrees(self, requested: int | Iterable[int] | None) -> list[int]:
        if requested is None:
            return list(range(self.lowest, min(self.default, self.highest) + 1))
        if isinstance(requested, numbers.Integral) or not isinstance(requested, Iterable):
            bounds = [whole_number(self.part, requested, self.lowest)]
            chosen = list(range(self.lowest, min(bounds[0], self.highest) + 1))
        else:
            chosen = bounds = sorted({whole_number(self.part, k, self.lowest) for k in requested})
        if not bounds or bounds[-1] > self.highest:
            raise OptionError(
                f"{self.part}={requested!r} must give degrees from {self.lowest} to "
                f"{self.highest}, since {unalias(self.name)!r} has {self.highest + 1} distinct "
                "values."
            )
        return chosen

    def terms(self, degree: int) -> list[Term]:
        """The part's terms, with a polynomial of this degree."""
        if self.margins:  # they must stay as written, for the coding of their interactions
            codes = [f"I(scale({self.name}) ** {k})" for k in range(self.lowest + 1, degree + 1)]
        else:
            codes = [self.name if degree == 1 else f"poly({self.name}, {degree})"] * (degree > 0)
        powers = [Term(unalias(code), code, frozenset([code])) for code in codes]
        return [*self.margins, *powers, *self.others]


def degrees(
    model: Any,
    criterion: str = "bic",
    *,
    mean: int | Iterable[int] | None = None,
    variance: int | Iterable[int] | None = None,
    correlation: int | Iterable[int] | None = None,
    fit_options: Mapping[str, Any] | None = None,
) -> DegreeSelection:
    """Choose the degrees of a joint model's polynomials, by fitting every combination.

    The mean and the log-variance are polynomials in time, and the correlation is one in ``lag``.
    These replace any polynomials that the model's formulas have, and all other terms stay.

    Parameters
    ----------
    model : JointModel or Fit
        The model, which need not be fitted.
    criterion : {"bic", "aic", "bic_subject"}, default "bic"
        "bic" counts rows, as ``fit.bic`` does. "bic_subject" is ``(-2 l + k log n) / n``, where n
        counts subjects and the log-likelihood l leaves out its constant. Its values compare with
        those of Pan and MacKenzie (2003) and Mamun (2019).
    mean : int or list of int, optional
        The highest degree to try for the mean, or a list of degrees. The default is 8, or the
        model's own degree if that is higher, within what the distinct times allow.
    variance : int or list of int, optional
        The same for the log-variance, with a default of 3.
    correlation : int or list of int, optional
        The same for the correlation, with a default of 3.
    fit_options : dict, optional
        The arguments of every call of `JointModel.fit`.

    Returns
    -------
    Selection
        It has the chosen ``degrees``, their ``terms`` and their ``fit``. Its ``steps`` has a row
        for each combination, best first.

    References
    ----------
    Pan, J. and MacKenzie, G. (2003). On modelling mean-covariance structures in longitudinal
    studies. Biometrika, 90, 239-244.

    Mamun, M. A. A. (2019). Analysis of longitudinal data and model selection. PhD thesis,
    University of Windsor.

    Examples
    --------
    >>> data = bl.datasets.load("sleepstudy")
    >>> model = bl.JointModel("Reaction ~ Days", data, subject="Subject", time="Days")
    >>> bl.select.degrees(model, mean=2, variance=1, correlation=[1]).degrees
    {'mean': 1, 'variance': 1, 'correlation': 1}
    """
    model = require_model(model)
    variables = model.nesting.polynomials()
    choose("criterion", criterion, ("bic", "aic", "bic_subject"))
    wanted = {"mean": mean, "variance": variance, "correlation": correlation}
    parts = [_Polynomial(model, name, variables[name]) for name in wanted]
    grids = [part.degrees(wanted[part.part]) for part in parts]
    size = prod(map(len, grids))
    enforce_limit("SUBSETS", size, "The number of combinations of degrees", "Search fewer.")

    def changes(triple: tuple[int, ...]) -> dict[str, str]:
        formulas: dict[str, str] = {}
        for part, degree in zip(parts, triple, strict=True):
            formulas |= rewritten(model, part.part, [term.code for term in part.terms(degree)])
        return formulas

    def build(triple: tuple[int, ...]) -> Candidate:
        return Candidate.rebuilt(model, changes(triple), fit_options)

    labels = {triple: dict(zip(wanted, triple, strict=True)) for triple in product(*grids)}
    ranking = ranked(labels, build, model.nesting.degree_measures, criterion, ("df", *wanted))
    fit, notes = final_fit(model, ranking.candidate, changes(ranking.best))
    terms = []
    for part, grid, degree in zip(parts, grids, ranking.best, strict=True):
        terms += [qualified(part.part, term.label) for term in part.terms(degree)]
        if grid[0] < degree == grid[-1] < part.highest:
            notes.append(
                f"The {part.part} degree, {degree}, is the highest tried: try higher ones."
            )
    name = "BIC per subject" if criterion == "bic_subject" else criterion.upper()
    title = f"Best of {size:,} combinations of degrees by {name}"
    return DegreeSelection(
        labels[ranking.best], title, terms, fit, ranking.table, ranking.notes + notes
    )
