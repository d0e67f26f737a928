"""The three polynomial degrees of a joint model, by an information criterion."""

import ast
import numbers
from collections.abc import Iterable, Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np

from bayeslong import limits
from bayeslong._checks import choose, whole_number
from bayeslong.core.layout import qualified
from bayeslong.design.expressions import alias, parse, quote, unalias
from bayeslong.errors import OptionError
from bayeslong.models.joint import JointModel
from bayeslong.nested.candidate import Candidate
from bayeslong.results.selection import Selection
from bayeslong.select._ranking import ranked
from bayeslong.select._terms import Term, final_fit, require_model, rewritten, terms_of

#: The highest degrees searched by default, unless the model's own are higher.
_HIGHEST = {"mean": 8, "variance": 3, "correlation": 3}


class DegreeSelection(Selection):
    """A `Selection` whose ``degrees`` holds the chosen degree of each part, by name."""

    def __init__(self, degrees: Mapping[str, int], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.degrees = dict(degrees)
        self.facts = {
            "Degrees": ", ".join(f"{part} {degree}" for part, degree in degrees.items()),
            "Mean": self.fit.model.formula,
            "Variance": self.fit.model.options["variance"],
            "Correlation": self.fit.model.options["correlation"],
        }


def _power(node: ast.expr, name: str) -> int | None:
    """The degree of an expression that is a polynomial in `name`, or None if it is not one."""
    match node:
        case ast.Name(id=found) if found == name:
            return 1
        case ast.Constant(value=int() | float()):
            return 0
        case ast.Call(func=ast.Name(id="I" | "center" | "scale" | "poly"), args=[inner, *_]):
            return _power(inner, name)
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(times))):
            return (base := _power(left, name)) and base * times
        case ast.BinOp(left=left, op=ast.Div(), right=ast.Constant()):
            return _power(left, name)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mult() as op, right=right):
            a, b = _power(left, name), _power(right, name)
            if a is not None and b is not None:
                return a + b if isinstance(op, ast.Mult) else max(a, b)
    return None


class _Polynomial:
    """One part's polynomial in time or lag, and the terms that stay beside it.

    Attributes
    ----------
    lowest
        The degree that the part's interactions need as their margins.
    """

    def __init__(self, model: JointModel, part: str) -> None:
        design, panel = model.designs[part], model.rows.panel
        self.part, self.name = part, "lag" if part == "correlation" else alias(quote(model.time))
        every = terms_of(design)
        own = {}
        for term in every:
            if len(term.factors) == 1 and (power := _power(parse(*term.factors), self.name)):
                own[term] = power * len(design.terms.get(term.label, [0]))
        self.others = [term for term in every if term not in own]
        crossed = [term for term in self.others if not term.code.startswith("s(")]
        self.margins = [term for term in own if any(map(term.within, crossed))]
        self.lowest = max((own[term] for term in self.margins), default=0)
        values = model.rows.pair_table.frame["lag"] if part == "correlation" else panel.times
        self.most = len(np.unique(np.round(values / (np.ptp(values) or 1.0), 10))) - 1
        self.default = max([_HIGHEST[part], *own.values()])

    def degrees(self, wanted: int | Iterable[int] | None) -> list[int]:
        if wanted is None:
            return list(range(self.lowest, min(self.default, self.most) + 1))
        if isinstance(wanted, numbers.Integral) or not isinstance(wanted, Iterable):
            ends = [whole_number(self.part, wanted, self.lowest)]
            chosen = list(range(self.lowest, min(ends[0], self.most) + 1))
        else:
            chosen = ends = sorted({whole_number(self.part, k, self.lowest) for k in wanted})
        if not ends or ends[-1] > self.most:
            raise OptionError(
                f"{self.part}={wanted!r} must give degrees from {self.lowest} to {self.most}, "
                f"since {unalias(self.name)!r} has {self.most + 1} distinct values."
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


def _measure(fit: Any) -> dict[str, float]:
    subjects = len(fit.model.rows.panel.sizes)
    kernel = fit.llf + fit.nobs / 2 * np.log(2 * np.pi)
    per_subject = (-2 * kernel + fit.edf * np.log(subjects)) / subjects
    return {
        "df": fit.edf,
        "llf": fit.llf,
        "aic": fit.aic,
        "bic": fit.bic,
        "bic_subject": per_subject,
    }


def degrees(
    model: JointModel,
    criterion: str = "bic",
    *,
    mean: int | Iterable[int] | None = None,
    variance: int | Iterable[int] | None = None,
    correlation: int | Iterable[int] | None = None,
    fit_options: Mapping[str, Any] | None = None,
) -> DegreeSelection:
    """Choose the degrees of a joint model's polynomials, by fitting every combination.

    The mean and the log-variance are polynomials in time, and the correlation in ``lag``. These
    replace any that the model's formulas have; all other terms stay.

    Parameters
    ----------
    criterion
        "bic" (which counts rows), "aic", or "bic_subject": (-2 l + k log n) / n, with n subjects
        and the constant log(2 pi) left out of l, as in Pan and MacKenzie (2003) and Mamun (2019).
    mean, variance, correlation
        The highest degree to try, or a list of degrees. The defaults are 8, 3 and 3, or the
        model's own if higher, within what the distinct times and lags allow.
    fit_options
        Arguments for every ``fit()``.

    Returns
    -------
    Selection
        With the chosen ``degrees``. Its ``steps`` has a row for each combination, best first.
    """
    found_model = require_model(model)
    if not isinstance(found_model, JointModel):
        raise OptionError(
            f"degrees searches the polynomials of a JointModel, not of a "
            f"{type(found_model).__name__}. Use bl.select.subsets, or compare fits with bl.compare."
        )
    model = found_model
    choose("criterion", criterion, ("bic", "aic", "bic_subject"))
    wanted = {"mean": mean, "variance": variance, "correlation": correlation}
    parts = [_Polynomial(model, name) for name in wanted]
    grids = [part.degrees(wanted[part.part]) for part in parts]
    size = prod(map(len, grids))
    limits._enforce("SUBSETS", size, "The number of combinations of degrees", "Search fewer.")

    def changes(triple: tuple[int, ...]) -> dict[str, str]:
        found: dict[str, str] = {}
        for part, degree in zip(parts, triple, strict=True):
            found |= rewritten(model, part.part, [term.code for term in part.terms(degree)])
        return found

    def build(triple: tuple[int, ...]) -> Candidate:
        return Candidate.rebuilt(model, changes(triple), fit_options)

    labels = {triple: dict(zip(wanted, triple, strict=True)) for triple in product(*grids)}
    found = ranked(labels, build, _measure, criterion, ("df", *wanted))
    fit, notes = final_fit(model, found.candidate, changes(found.best))
    terms = []
    for part, grid, degree in zip(parts, grids, found.best, strict=True):
        terms += [qualified(part.part, term.label) for term in part.terms(degree)]
        if grid[0] < degree == grid[-1] < part.most:
            notes.append(
                f"The {part.part} degree, {degree}, is the highest tried: try higher ones."
            )
    name = "BIC per subject" if criterion == "bic_subject" else criterion.upper()
    title = f"Best of {size:,} combinations of degrees by {name}"
    return DegreeSelection(labels[found.best], title, terms, fit, found.table, found.notes + notes)
