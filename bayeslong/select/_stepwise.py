"""Forward, backward and stepwise selection by tests (Mamun 2019, chapters 5 and 6)."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import warn
from bayeslong._options import probability
from bayeslong.errors import DataError, EstimationError, InferenceWarning, OptionError
from bayeslong.nested.anova import TESTS, chosen_test, nested_test
from bayeslong.nested.candidate import Candidate, Unconverged
from bayeslong.nested.pair import SameModel
from bayeslong.results.selection import Selection
from bayeslong.results.signatures import documented_like
from bayeslong.results.testing import TestResult
from bayeslong.select._terms import SearchSpace, Term, final_fit


class StepwiseSelection(Selection):
    """A `Selection` by tests.

    Attributes
    ----------
    steps
        Each move: its ``term``, ``action`` ("add" or "drop"), ``statistic``, ``df`` and ``pvalue``.
    refused
        The same, for the moves that were tested from the final model and not made.
    """

    def __init__(self, refused: pd.DataFrame, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.refused = refused
        if len(refused):
            self.tables["Not made"] = refused


@dataclass(frozen=True)
class _Move:
    term: Term
    action: str
    test: TestResult

    @property
    def sort_key(self) -> tuple[float, float]:
        """The p-value, then Wilson and Hilferty's normal score, for p-values that underflow."""
        variance = 2 / (9 * (self.test.df or 1))
        score = (np.cbrt(self.test.statistic / (self.test.df or 1)) - 1 + variance) / np.sqrt(
            variance
        )
        return self.test.pvalue, -score


def _frame(moves: Sequence[_Move]) -> pd.DataFrame:
    rows = [(x.term.label, x.action, x.test.statistic, x.test.df, x.test.pvalue) for x in moves]
    return pd.DataFrame(rows, columns=["term", "action", "statistic", "df", "pvalue"])


class _StepwiseSearch:
    """A model that gains or loses one term at a time."""

    def __init__(
        self, terms: SearchSpace, start: Sequence[Term], test: str | None, information: str | None
    ) -> None:
        self.terms, self.chosen, self.information = terms, tuple(start), information
        self.test = chosen_test(terms.model, test, information)
        if self.test == "lr":
            terms.use_likelihood()
        self.current = terms.candidate(start)
        self.moves: list[_Move] = []
        self.refused: dict[str, list[_Move]] = {}
        self.skipped: dict[str, str] = {}
        self.visited = {frozenset(start)}
        self.notes: list[str] = []

    def _toggled(self, term: Term) -> tuple[Term, ...]:
        """The chosen terms, once `term` has entered or left."""
        others = tuple(x for x in self.chosen if x != term)
        return others if term in self.chosen else (*others, term)

    def _test_move(self, term: Term) -> tuple[_Move, Candidate] | None:
        """The test of adding or dropping `term`, and the model that results; None if untestable."""
        leaving = term in self.chosen
        try:
            other = self.terms.candidate(self._toggled(term))
            pair = (other, self.current) if leaving else (self.current, other)
            test = nested_test(*pair, self.test, self.information)
        except SameModel:
            self.notes.append(f"{term.label!r} adds nothing to the other terms, which span it.")
            no_effect = TestResult("", 0.0, 1.0, 0, finding="")
            return (_Move(term, "drop", no_effect), other) if leaving else None
        except (DataError, EstimationError) as error:
            if isinstance(error, Unconverged) and error.candidate is self.current:
                raise
            self.skipped[term.label] = str(error)
            return None
        self.notes += test.notes
        return _Move(term, "drop" if leaving else "add", test), other

    def step(self, action: str, alpha: float) -> bool:
        """Make the best move of this kind that passes `alpha`, if there is one."""
        adding = action == "add"
        moves, best = [], {}
        for term in (self.terms.can_enter if adding else self.terms.can_leave)(self.chosen):
            if tested := self._test_move(term):
                moves.append(tested[0])
                moves.sort(key=lambda move: move.sort_key, reverse=not adding)
                if moves[0] is tested[0]:  # to save memory, only the best move keeps its model
                    best = {term: tested[1]}
        while moves and (moves[0].test.pvalue < alpha) == adding:
            move = moves.pop(0)
            after = self._toggled(move.term)
            if frozenset(after) in self.visited:
                self.notes.append(f"To {action} {move.term.label!r} would repeat an earlier model.")
                continue
            next_model = best.get(move.term) or self.terms.candidate(after)
            try:
                _ = next_model.fit
            except EstimationError as error:
                self.skipped[move.term.label] = str(error)
                continue
            self.chosen, self.current, self.refused = after, next_model, {}
            self.moves.append(move)
            self.visited.add(frozenset(after))
            self.skipped.pop(move.term.label, None)
            return True
        self.refused[action] = moves
        return False

    def result(self, title: str, levels: str) -> StepwiseSelection:
        terms = self.terms
        fit, notes = final_fit(terms.model, self.current, terms.changes(self.chosen))
        if terms.forced:
            notes.append(f"Forced in: {', '.join(term.label for term in terms.forced)}.")
        for label, cause in self.skipped.items():
            notes.append(f"{label!r} was passed over, whatever its effect. {cause}")
            warn(notes[-1], InferenceWarning)
        part = "" if terms.part == "mean" else f" of {terms.part} terms"
        selection = StepwiseSelection(
            _frame([move for moves in self.refused.values() for move in moves]),
            f"{title} selection{part}: {TESTS[self.test]}, {levels}",
            [term.label for term in self.chosen],
            fit,
            _frame(self.moves),
            list(dict.fromkeys([*notes, *self.notes])),
        )
        selection.facts |= terms.facts(self.chosen)
        return selection


def forward(
    model: Any,
    test: str | None = None,
    alpha: float = 0.05,
    *,
    force: str | Iterable[str] = (),
    part: str = "mean",
    information: str | None = None,
    fit_options: Mapping[str, Any] | None = None,
) -> StepwiseSelection:
    """Choose a model's terms by adding them one at a time.

    The search starts with no terms, and adds the one with the smallest p-value for as long as that
    is below `alpha`.

    Parameters
    ----------
    model : Model or Fit
        A model whose formula holds every candidate. It need not be fitted. Every fit in the search
        uses its rows, so a row with a missing value in any candidate stays out of them all.
    test : {"score", "lr", "wald", "f"}, optional
        The test of each term, as in `bayeslong.anova`. The default is "score", except that it is
        "lr" for a log-concave model, and "wald" for marginal and single-index models.
    alpha : float, default 0.05
        The level of each test.
    force : str or list of str, optional
        Terms that stay in whatever the data say, and with them their margins.
    part : str, default "mean"
        The formula to search, such as "zero", "dispersion" or "variance".
    information : {"observed"}, optional
        This takes a GLM's Wald tests from the observed information.
    fit_options : dict, optional
        The arguments of every call of the model's own ``fit()``, such as ``{"quadrature": 15}``
        for a `GLMM`, or ``{"cov_type": "robust"}`` for a `GLM` with ``test="wald"``.

    Returns
    -------
    Selection
        It has the chosen ``terms``, their ``fit``, the ``steps`` that were made, and the moves that
        were tested from the final model and ``refused``.

    Notes
    -----
    The same data choose the terms and estimate them, so the final fit's p-values and intervals are
    optimistic.

    Whole terms move. ``a:b`` enters after ``a`` and ``b`` and leaves before them, and so does
    ``s(x)`` for ``x``. The intercept, offsets, group terms and an ``index(...)`` always stay. A
    term that the others span adds nothing, so it never enters and is the first to leave. A term
    whose model cannot be fitted, as under separation, is passed over with a warning.

    The search is by maximum likelihood, and a model's priors return in the final fit. A forward
    step by the score test fits only the smaller model.

    References
    ----------
    Mamun, M. A. A. (2019). Analysis of longitudinal data and model selection. PhD thesis,
    University of Windsor, chapters 5 and 6.

    Examples
    --------
    >>> data = bl.datasets.load("recreation")
    >>> model = bl.GLM("trips ~ quality + ski + income", data, family="negative_binomial")
    >>> bl.select.forward(model).terms
    ['quality', 'income', 'ski']
    """
    alpha, terms = probability("alpha", alpha), SearchSpace(model, part, force, fit_options)
    search = _StepwiseSearch(terms, terms.forced, test, information)
    while search.step("add", alpha):
        pass
    return search.result("Forward", f"alpha = {alpha:g}")


@documented_like(forward)
def backward(
    model: Any,
    test: str | None = None,
    alpha: float = 0.05,
    *,
    force: str | Iterable[str] = (),
    part: str = "mean",
    information: str | None = None,
    fit_options: Mapping[str, Any] | None = None,
) -> StepwiseSelection:
    """Choose a model's terms by dropping them one at a time.

    The search starts with every term, and drops the one with the largest p-value until all are
    below `alpha`. A step by the Wald test fits only the larger model. The notes of `forward` apply
    here too.

    Examples
    --------
    >>> data = bl.datasets.load("recreation")
    >>> model = bl.GLM("trips ~ quality + ski + income", data, family="negative_binomial")
    >>> bl.select.backward(model, test="lr").terms
    ['quality', 'income']
    """
    alpha, terms = probability("alpha", alpha), SearchSpace(model, part, force, fit_options)
    search = _StepwiseSearch(terms, terms.all, test, information)
    while search.step("drop", alpha):
        pass
    return search.result("Backward", f"alpha = {alpha:g}")


@documented_like(forward)
def stepwise(
    model: Any,
    test: str | None = None,
    alpha: float = 0.05,
    *,
    alpha_drop: float | None = None,
    force: str | Iterable[str] = (),
    part: str = "mean",
    information: str | None = None,
    fit_options: Mapping[str, Any] | None = None,
) -> StepwiseSelection:
    """Choose a model's terms by adding them, and dropping any that later ones make needless.

    The search is that of `forward`, whose notes apply here too. After each entry, it drops any term
    whose p-value has risen to `alpha_drop`. No model is visited twice.

    Parameters
    ----------
    alpha : float, default 0.05
        A term enters if its p-value is below this.
    alpha_drop : float, optional
        A term leaves if its p-value reaches this. By default it is `alpha`, and it cannot be less.
    """
    alpha = probability("alpha", alpha)
    alpha_drop = alpha if alpha_drop is None else probability("alpha_drop", alpha_drop)
    if alpha_drop < alpha:
        raise OptionError(
            f"alpha_drop={alpha_drop:g} is below alpha={alpha:g}, so a term could leave as soon as "
            "it entered. Make it at least alpha."
        )
    terms = SearchSpace(model, part, force, fit_options)
    search = _StepwiseSearch(terms, terms.forced, test, information)
    while search.step("add", alpha):
        while search.step("drop", alpha_drop):
            pass
    return search.result("Stepwise", f"alpha = {alpha:g} to add and {alpha_drop:g} to drop")
