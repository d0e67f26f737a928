"""The test that ``check()`` adds for any fit with splines: do they have enough knots?

A penalty can make a curve smoother, but it cannot add detail that the basis lacks. So, as Wood
(2017) advises, the model is fitted again with twice the knots. The detail that only the finer basis
can give is then tested by Wald's test. The penalty shrinks detail that is not needed, which makes
the test of a penalised spline cautious.
"""

import ast
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.checks.shared import NO_FAULT, NO_TEST, CheckOutcome
from bayeslong.core.layout import qualified
from bayeslong.design.formula import with_terms_replaced
from bayeslong.design.names import parse, unalias
from bayeslong.design.splines import Smooth
from bayeslong.design.surfaces import Surface
from bayeslong.errors import BayeslongError, OptionError
from bayeslong.inference.wald import WaldTest, quadratic_form
from bayeslong.nested.candidate import Candidate
from bayeslong.regression.results import RegressionFit
from bayeslong.results.testing import TestResult

NAME = "spline basis"

_NOT_TESTED = (
    "Whether the splines have enough knots was not tested, because a model with twice as many "
    "could not be fitted to these data."
)
_CALL = re.compile(r"(s|te|index)\s*\(")
#: A curve counts as new detail if the sine of its angle with the fitted model is above this.
_NEW_DETAIL = 0.5
#: Singular values under this share of the largest are rounding error.
_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class _FinerSpline:
    """The spline `label` of one `part`: its `call` in the formula, and the `knots` to try."""

    part: str
    label: str
    call: ast.Call
    knots: int | list[int]

    @property
    def term(self) -> str:
        return qualified(self.part, self.label)

    @property
    def code(self) -> str:
        """The call with the new knots, in place of the old ones or of mgcv's ``k``."""
        kept = [x for x in self.call.keywords if x.arg not in ("knots", "k")]
        knots = ast.keyword("knots", parse(str(self.knots)))
        return ast.unparse(ast.Call(self.call.func, self.call.args, [*kept, knots]))


def _doubled(smooth: Smooth) -> Any:
    """The count that adds one knot between each pair, or for a surface one for each margin."""
    if isinstance(smooth, Surface):
        return [2 * (len(x["knots"]) - 2) + 1 for x in smooth.state["margins"]]
    count = smooth.knots if isinstance(smooth.knots, int) else len(smooth.state["knots"]) - 2
    return 2 * count + 1


def _finer_splines(model: Any) -> list[_FinerSpline]:
    return [
        _FinerSpline(part, smooth.label, call, _doubled(smooth))
        for part, design in model.designs.items()
        for call, smooth in zip(
            (*design.formula.smooths, *design.formula.indexes), design.smooths, strict=True
        )
    ]


def _finer_fit(fit: Any, splines: list[_FinerSpline]) -> Any:
    finer = {ast.dump(x.call): x.code for x in splines}

    def with_more_knots(term: str) -> str:
        return finer.get(ast.dump(parse(term)), term) if _CALL.match(term) else term

    model = fit.model
    formulas = {x: y for x, y in model.options.items() if isinstance(y, str) and _CALL.search(y)}
    formulas["formula"] = model.formula
    changes = {name: with_terms_replaced(x, with_more_knots) for name, x in formulas.items()}
    finer_model, options = Candidate.rebuilt(model, changes).model, fit.estimate.options
    if model.nesting.is_robust(options):
        # A plain sandwich rejects so many restrictions far too often, so CR2 is used if it applies.
        with suppress(OptionError):
            return Candidate(finer_model, options | {"cov_type": "cr2"}).fit
    return Candidate(finer_model, options).fit


def _predictor_columns(fit: Any, part: str) -> Array:
    """The derivatives of one part's predictor, with the rows of several logits end to end."""
    jacobian = fit.model.linear_predictor(fit.estimate, fit.model.rows, part).jacobian
    return np.nan_to_num(jacobian.reshape(-1, jacobian.shape[-1]))


def _span(columns: Array) -> Array:
    lengths = np.linalg.norm(columns, axis=0)
    return scipy.linalg.orth(columns[:, lengths > 0] / lengths[lengths > 0], _RANK_TOLERANCE)


def _added_detail(fit: Any, finer: Any, spline: _FinerSpline) -> Array:
    """Contrasts of the finer fit's parameters that are zero for any curve that `fit` can give."""
    own = np.isin(finer.estimate.names, finer.model.terms().get(spline.term, []))
    columns = _predictor_columns(finer, spline.part) * own
    old, new = _span(_predictor_columns(fit, spline.part)), _span(columns)
    _, sines, directions = np.linalg.svd(new - old @ (old.T @ new), full_matrices=False)
    return directions[sines > _NEW_DETAIL] @ (new.T @ columns)


def _overdispersion(fit: Any) -> float:
    """What multiplies the variances of a fit that takes its dispersion as known; at least one."""
    model = fit.model
    known = isinstance(fit, RegressionFit) and model.likelihood.parts == ("mean",)
    if not known or model.single_trials or model.categories or model.likelihood.family.quasi:
        return 1.0
    return max(fit.pearson_chi2 / max(model.observations - fit.edf, 1), 1.0)


def _detail_test(fit: Any, finer: Any, spline: _FinerSpline) -> WaldTest | None:
    """None if the finer basis adds nothing, as when the variable has few distinct values."""
    estimate, contrasts = finer.estimate, _added_detail(fit, finer, spline)
    if not len(contrasts):
        return None
    chi2, rank = quadratic_form(contrasts @ estimate.finite, contrasts @ estimate.root)
    df, scale = finer.model.denominator_df(estimate, contrasts)
    if np.isinf(df):  # chi-square is liberal in small samples, so allow what a regression would
        df = max(finer.nobs - estimate.df, 1)
        scale = df / finer.nobs
    test = WaldTest(chi2 / _overdispersion(finer), rank, df, scale)
    return test if rank and np.isfinite(test.pvalue) else None


def with_knots_test(fit: Any, alpha: float, outcome: CheckOutcome) -> CheckOutcome:
    """`outcome`, with one test for all the splines of `fit`, if it has any.

    Its p-value is the smallest of theirs, with Bonferroni's correction.
    """
    tests, verdict = outcome
    if not (splines := _finer_splines(fit.model)):
        return outcome
    try:
        finer = _finer_fit(fit, splines)
    except BayeslongError:
        return tests, [*verdict, _NOT_TESTED]
    each = {x.term: test for x in splines if (test := _detail_test(fit, finer, x))}
    if not each:
        return outcome
    pvalues = {term: min(len(each) * test.pvalue, 1.0) for term, test in each.items()}
    worst = each[min(each, key=lambda term: (pvalues[term], -each[term].chi2))]
    result = TestResult(
        "Wald test of a finer spline basis",
        worst.statistic,
        min(pvalues.values()),
        worst.df,
        finding="a curve with more detail than its basis allows",
        symbol="F",
        df_denominator=worst.df_denominator,
        pvalues=pvalues,
    )
    advice = [
        f"{x.term} has too few knots to follow the data, so the fit is biased and other tests may "
        f"reject for that reason. Write {unalias(x.code, quote=True)}, and check again."
        for x in splines
        if pvalues.get(x.term, 1.0) <= alpha
    ]
    verdict = [NO_FAULT if sentence == NO_TEST else sentence for sentence in verdict]
    kept = [sentence for sentence in verdict if not advice or sentence != NO_FAULT]
    return tests | {NAME: result}, advice + kept
