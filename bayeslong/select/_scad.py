"""Choosing the terms of a marginal model by the SCAD penalty (Nadarajah 2016, chapter 4)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import show, warn
from bayeslong._typing import Array
from bayeslong.core.model import Model
from bayeslong.core.nesting import SCADProblem
from bayeslong.design.matrix import Design
from bayeslong.errors import ConvergenceWarning, EstimationError, OptionError
from bayeslong.plots import canvas
from bayeslong.results.selection import Selection
from bayeslong.select._scad_path import SCADPath
from bayeslong.select._terms import SearchSpace, Term, require_model

#: The default penalties, as z-scores: none, then from one that drops almost nothing to one that
#: leaves only overwhelming effects.
_PENALTIES = np.r_[0.0, np.geomspace(0.3, 4.5, 12)]
#: With more coefficients than this, a legend would hide the path.
_MAX_LEGEND = 12


class SCADSelection(Selection):
    """The result of `scad`.

    Attributes
    ----------
    params
        Every coefficient of the full model: exactly zero if dropped, and otherwise refitted
        without a penalty, from the full model's equations and working correlation.
    fit
        The ordinary fit of the chosen terms alone. It differs from `params` most when the dropped
        terms rest on a few subjects, to whom an empirical likelihood refit gives less weight.
    penalty
        The smallest penalty that gave the chosen terms.
    path
        The penalised coefficients at each penalty.
    steps
        For each penalty: the ``term`` that left there (or came back, marked +), the ``df`` that
        remain, the ``statistic`` and ``pvalue`` of all that are dropped, and the ``criterion``.
    """

    def __init__(
        self,
        *arguments: Any,
        params: pd.Series,
        penalty: float,
        path: pd.DataFrame,
        z_scores: pd.DataFrame,
    ) -> None:
        super().__init__(*arguments)
        self.params, self.penalty, self.path, self._z_scores = params, penalty, path, z_scores
        estimates = {"refit": params, "chosen terms alone": self.fit.params}
        self.tables["Coefficients"] = pd.DataFrame(estimates, index=params.index)
        self.facts["Penalty"] = f"{penalty:.3g}"

    def plot(self, *, axes: Any = None) -> Any:
        """Draw the path of the penalised coefficients, and the criterion at each penalty.

        Parameters
        ----------
        axes : pair of matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the two panels.
        """
        figure, (path_ax, criterion_ax) = canvas.panels(2, axes, size=(4.8, 3.6))
        path_ax.axhline(0, color=canvas.FAINT, linewidth=0.8)
        for k, (name, scores) in enumerate(self._z_scores.items()):
            style, colour = (
                "-" if self.params[name] else "--",
                canvas.PALETTE[k % len(canvas.PALETTE)],
            )
            path_ax.plot(scores.index, scores, style, color=colour, label=canvas.literal(name))
        legend = self._z_scores.shape[1] <= _MAX_LEGEND
        canvas.label(
            path_ax, "Path (dashed: dropped)", "penalty", "coefficient / se", legend=legend
        )
        criterion_ax.plot(self.steps["penalty"], self.steps["criterion"], "o-", color=canvas.FITTED)
        canvas.label(criterion_ax, "Criterion of each refit", "penalty", "statistic + df log(rows)")
        for ax in (path_ax, criterion_ax):
            ax.axvline(self.penalty, color=canvas.FAINT, linestyle=":")
        return figure


def _grid(penalties: Any) -> Array:
    if penalties is None:
        return _PENALTIES.copy()
    try:
        values = np.array(penalties, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError(
            f"penalties={show(penalties)} must be numbers, 0 or more, on the scale of z-scores."
        )
    return np.unique(values)


def _with_margins(nonzero: set[Term], terms: Sequence[Term], design: Design) -> set[Term]:
    """The `nonzero` terms, and each margin without which one would code a factor differently.

    In x:g the columns of a factor g are contrasts only if x is in the formula too.
    """
    categorical = design.categorical_codes
    retained = set(nonzero)
    for term in sorted(terms, key=lambda x: -len(x.factors)):
        if term in retained:
            margins = [term.factors - {code} for code in term.factors & categorical]
            retained.update(x for x in terms if x.factors in margins)
    return retained


def _columns(design: Design, terms: Iterable[Term]) -> list[int]:
    return [int(k) for term in terms for k in design.terms[term.label]]


@dataclass(frozen=True)
class _Solution:
    """The penalised estimate at one penalty, in working coordinates and as coefficients.

    `statistic` tests the `dropped` terms, which leave `df` coefficients.
    """

    penalty: float
    point: Array
    coefficients: Array
    converged: bool
    dropped: tuple[Term, ...]
    statistic: float
    df: int


def _solutions(
    model: Model,
    problem: SCADProblem,
    path: SCADPath,
    terms: Sequence[Term],
    penalised: Sequence[Term],
    grid: Array,
) -> Iterator[_Solution]:
    """One for each penalty in `grid`. Of the model's `terms`, `path` shrinks the `penalised`."""
    design, layout = model.designs["mean"], model.layout
    statistics: dict[tuple[Term, ...], float] = {(): 0.0}
    for penalty, (z, converged) in zip(grid, path.maxima(grid), strict=True):
        zero = [term for term, norm in zip(penalised, path.norms(z), strict=True) if not norm]
        retained = _with_margins(set(terms) - set(zero), terms, design)
        dropped = tuple(term for term in zero if term not in retained)
        columns = _columns(design, dropped)
        if dropped not in statistics:
            statistics[dropped] = problem.statistic(columns)
        point, df = path.working(z), len(layout.names) - len(columns)
        coefficients = layout.transform @ point
        coefficients[_columns(design, zero)] = 0.0
        yield _Solution(penalty, point, coefficients, converged, dropped, statistics[dropped], df)


def _steps(model: Model, solutions: Sequence[_Solution]) -> pd.DataFrame:
    rows, previous = [], [(), *(x.dropped for x in solutions)]
    for x, dropped_before in zip(solutions, previous, strict=False):
        moves = [term.label for term in x.dropped if term not in dropped_before]
        moves += [f"+{term.label}" for term in dropped_before if term not in x.dropped]
        tested = len(model.layout.names) - x.df
        pvalue = scipy.stats.chi2.sf(x.statistic, tested) if tested else np.nan
        criterion = x.statistic + x.df * np.log(model.nobs)
        rows.append(
            (x.penalty, ", ".join(moves), x.df, x.statistic, pvalue, criterion, x.converged)
        )
    names = ["penalty", "term", "df", "statistic", "pvalue", "criterion", "converged"]
    return pd.DataFrame(rows, columns=names)


def scad(
    model: Any,
    *,
    method: str | None = None,
    force: str | Iterable[str] = (),
    penalties: Any = None,
) -> SCADSelection:
    """Choose the terms of a marginal model by penalised GEE or penalised empirical likelihood.

    The SCAD penalty (Fan and Li 2001) shrinks small coefficients to zero, and leaves large ones
    alone. As the penalty grows, it gives a path of smaller and smaller sets of terms.

    Parameters
    ----------
    model : GEE, EmpiricalLikelihood or Fit
        A model whose formula holds every candidate. It need not be fitted.
    method : {"gee", "el", "adjusted"}, optional
        What is penalised. By default it is the model's own method, or "el" for the extended
        variant of empirical likelihood.
    force : str or list of str, optional
        Terms that carry no penalty, and with them their margins.
    penalties : sequence of float, optional
        The thresholds to try, as z-scores. By default they are 0, and 12 more from 0.3 to 4.5.

    Returns
    -------
    SCADSelection
        It has the chosen ``terms``, their ``fit``, ``params`` with exact zeros, the ``steps`` of
        the path, and ``plot()``.

    Notes
    -----
    The penalty acts on each coefficient over its robust standard error, so the result does not
    depend on units. A term with several columns stays or leaves as a whole, and the intercept is
    never penalised. An interaction can outlast its margins, unless a factor's coding needs them.
    The search needs more subjects than coefficients, and refuses a GEE with ``dispersion=``.

    Each set of terms on the path is refitted without a penalty, and the one with the least
    ``statistic + coefficients * log(rows)`` is chosen. The statistic tests the dropped terms. It is
    Wald's for GEE, and otherwise the plain empirical likelihood ratio.

    The result's ``params`` are that refit, which uses the full model's equations. Its ``fit`` is
    the ordinary fit of the chosen terms alone, with a correlation of its own. They differ most when
    a dropped term rests on a few subjects, to whom the empirical likelihood gives less weight.

    References
    ----------
    Fan, J. and Li, R. (2001). Variable selection via nonconcave penalized likelihood and its oracle
    properties. Journal of the American Statistical Association, 96, 1348-1360.

    Nadarajah, T. (2016). Empirical likelihood based longitudinal studies. PhD thesis, Memorial
    University, chapter 4.

    Examples
    --------
    >>> data = bl.simulate.selection_panel(random_seed=1)
    >>> model = bl.EmpiricalLikelihood(
    ...     "y ~ 0 + x1 + x2 + x3 + x4 + x5", data, subject="subject", time="visit",
    ...     family="poisson", correlation="ar1",
    ... )
    >>> bl.select.scad(model).terms
    ['x1', 'x2', 'x3']
    """
    model = require_model(model)
    problem, grid = model.nesting.scad_problem(method), _grid(penalties)
    terms, design, layout = (
        SearchSpace(model, "mean", force, None),
        model.designs["mean"],
        model.layout,
    )
    present = [term for term in terms.all if term.label in design.terms]
    if not (penalised := [term for term in present if term not in terms.forced]):
        raise OptionError("Every term is forced in, so there is nothing to choose. Force fewer.")
    estimate = problem.estimate
    if not estimate.converged:
        raise EstimationError(f"SCAD starts from the full model's fit, but {estimate.reason}.")
    path = SCADPath(problem, layout.transform, [design.terms[term.label] for term in penalised])
    solutions = list(_solutions(model, problem, path, present, penalised, grid))
    steps = _steps(model, solutions)
    best = solutions[int(steps["criterion"].argmin())]
    params = problem.refit(_columns(design, best.dropped), best.point)
    params[_columns(design, best.dropped)] = 0.0

    chosen = [term for term in present if term not in best.dropped]
    reduced: Any = model.rebuilt(**terms.changes(chosen), priors=None)
    notes = ["The model's priors were not used."] * (model.user_priors is not None)
    if not steps["converged"].all():
        notes.append(
            f"The penalised fit did not converge at {int((~steps['converged']).sum())} of the "
            "penalties, so the path may have missed a better set of terms. Try another method."
        )
        warn(notes[-1], ConvergenceWarning)
    if len(reduced.layout.names) != best.df:
        notes.append("Without the dropped terms a factor has other columns, so fit has them too.")
    title = f"Selection by SCAD-penalised {problem.title}"
    coefficients = [x.coefficients for x in solutions]
    table = pd.DataFrame(coefficients, pd.Index(grid, name="penalty"), layout.names)
    return SCADSelection(
        title,
        [term.label for term in chosen],
        reduced.fit(),
        steps,
        notes,
        params=pd.Series(params, layout.names, name="estimate"),
        penalty=float(best.penalty),
        path=table,
        z_scores=(table / np.linalg.norm(estimate.root, axis=1)).iloc[:, path.columns],
    )
