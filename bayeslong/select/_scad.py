"""Choosing the terms of a marginal model by the SCAD penalty (Nadarajah 2016, chapter 4)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy.linalg import null_space

from bayeslong._checks import choose, show, warn
from bayeslong._typing import Array, Indices
from bayeslong.design.matrix import Design
from bayeslong.engine.newton import Evaluation
from bayeslong.errors import ConvergenceWarning, EstimationError, OptionError
from bayeslong.models.marginal.empirical import EmpiricalObjective
from bayeslong.models.marginal.model import MarginalModel
from bayeslong.models.marginal.profile import RatioSurface
from bayeslong.models.marginal.scoring import EvaluatedEquations
from bayeslong.plots import canvas
from bayeslong.results.selection import Selection
from bayeslong.select._scad_path import Path
from bayeslong.select._terms import Term, Terms, require_model

_METHODS = {
    "gee": "GEE",
    "el": "empirical likelihood",
    "adjusted": "adjusted empirical likelihood",
}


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

    params: pd.Series
    penalty: float
    path: pd.DataFrame
    _scores: pd.DataFrame

    def plot(self, *, axes: Any = None) -> Any:
        """The path of the penalised coefficients, and the criterion, on two `axes`."""
        figure, (left, right) = canvas.panels(2, axes, size=(4.8, 3.6))
        left.axhline(0, color=canvas.FAINT, linewidth=0.8)
        for k, (name, scores) in enumerate(self._scores.items()):
            style, colour = "-" if self.params[name] else "--", canvas.PALETTE[k % 7]
            left.plot(scores.index, scores, style, color=colour, label=canvas.literal(name))
        few = self._scores.shape[1] <= 12
        canvas.label(left, "Path (dashed: dropped)", "penalty", "coefficient / se", legend=few)
        right.plot(self.steps["penalty"], self.steps["criterion"], "o-", color=canvas.FITTED)
        canvas.label(right, "Criterion of each refit", "penalty", "statistic + df log(rows)")
        for ax in (left, right):
            ax.axvline(self.penalty, color=canvas.FAINT, linestyle=":")
        return figure


@dataclass(frozen=True)
class _Full:
    """The full model at its estimate, and its refits with some coefficients at zero."""

    state: EvaluatedEquations
    transform: Array
    method: str

    @cached_property
    def root(self) -> Array:
        return self.state.sandwich().root()

    def objective(self, point: Array) -> Evaluation:
        state, equations = self.state, self.state.equations
        if self.method != "gee":
            return EmpiricalObjective(equations, state.inverse, self.method == "adjusted")(point)

        def information() -> Array:
            return equations.information(equations.row_terms(point)[0], state.inverse) / state.scale

        total = equations.scores(point, state.inverse).sum(axis=0)
        return Evaluation(0.0, total / state.scale, information)

    @cached_property
    def _surface(self) -> RatioSurface:
        # Plain whatever the method, since the adjusted statistic's bound favours the empty model.
        plain = EmpiricalObjective(self.state.equations, self.state.inverse)
        return RatioSurface(plain, self.state.point, self.transform)

    def statistic(self, dropped: list[int]) -> float:
        if self.method != "gee":
            return self._surface.test(dropped, np.zeros(len(dropped)))[0]
        rows = self.transform[dropped]
        triangle = np.linalg.qr((rows @ self.root).T, mode="r")
        z = np.linalg.solve(triangle.T, rows @ self.state.point)
        return float(z @ z)

    def refit(self, dropped: list[int], start: Array) -> Array:
        """The coefficients without a penalty. `start` has the `dropped` ones at zero already."""
        if self.method != "gee":
            return self._surface.test(dropped, np.zeros(len(dropped)))[1]
        rows = self.transform[dropped]
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        free, point = null_space(rows) if dropped else np.eye(len(start)), start
        for _ in range(200):
            here = self.objective(point)
            gradient = here.gradient @ free
            step = np.linalg.solve(free.T @ here.curvature() @ free, gradient)
            if (decrement := gradient @ step) < 1e-14:
                return self.transform @ point
            point = point + free @ step / max(float(decrement) ** 0.5 / 3, 1.0)
        raise EstimationError("The refit of the chosen terms did not converge. Try method='el'.")


def _grid(penalties: Any) -> Array:
    if penalties is None:
        return np.r_[0.0, np.geomspace(0.3, 4.5, 12)]
    try:
        values = np.array(penalties, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError(
            f"penalties={show(penalties)} must be numbers, 0 or more, on the scale of z-scores."
        )
    return np.unique(values)


def _with_margins(kept: set[Term], terms: Sequence[Term], design: Design) -> set[Term]:
    """`kept`, with each margin without which one of them would code a factor differently.

    In x:g the columns of a factor g are contrasts only if x is in the formula too.
    """
    specs = design._spec.encoder_state.items()
    factors = {code for code, (_, state) in specs if "categories" in state}
    kept = set(kept)
    for term in sorted(terms, key=lambda x: -len(x.factors)):
        if term in kept:
            margins = [term.factors - {factor} for factor in term.factors & factors]
            kept.update(x for x in terms if x.factors in margins)
    return kept


def _marginal(model: Any) -> MarginalModel:
    model = require_model(model)
    if not isinstance(model, MarginalModel):
        raise OptionError(
            f"scad takes a GEE or an EmpiricalLikelihood, not a {type(model).__name__}. For that, "
            "use bl.select.forward, backward, stepwise or subsets."
        )
    if model.layout.penalties:
        raise OptionError(
            "scad cannot be used with a spline that has its own penalty. Give a fixed basis, such "
            "as bs(x, df=5), which then stays or leaves as a whole."
        )
    return model


def scad(
    model: Any,
    *,
    method: str | None = None,
    force: str | Iterable[str] = (),
    penalties: Any = None,
) -> SCADSelection:
    """Choose the terms of a marginal model by penalised GEE or penalised empirical likelihood.

    The SCAD penalty (Fan and Li 2001) acts on each coefficient over its robust standard error, so
    the result does not depend on units. A term with several columns stays or leaves as a whole,
    and the intercept is never penalised. Each set of terms on the path is refitted without a
    penalty, and the one with the least ``statistic + coefficients * log(rows)`` is chosen. The
    statistic tests the dropped terms: Wald's for GEE, and otherwise the plain empirical likelihood
    ratio.

    Parameters
    ----------
    model
        A `GEE` or an `EmpiricalLikelihood` whose formula holds every candidate.
    method
        "gee", "el" or "adjusted". By default it is the model's own, and "el" for the extended
        variant.
    force
        Terms that carry no penalty, and with them their margins.
    penalties
        The thresholds to try, as z-scores; by default 0, and 12 from 0.3 to 4.5.

    Returns
    -------
    SCADSelection
        The chosen ``terms``, their ``fit``, ``params`` with exact zeros, ``steps`` and ``plot()``.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.simulate.selection_panel(random_seed=1)
    >>> model = bl.EmpiricalLikelihood(
    ...     "y ~ 0 + x1 + x2 + x3 + x4 + x5", data, subject="subject", time="visit",
    ...     family="poisson", correlation="ar1",
    ... )
    >>> bl.select.scad(model).terms
    ['x1', 'x2', 'x3']
    """
    model, grid = _marginal(model), _grid(penalties)
    own = {None: "gee", "adjusted": "adjusted"}.get(model.options.get("variant"), "el")
    method = own if method is None else choose("method", method, _METHODS)
    terms, design, layout = Terms(model, "mean", force, None), model.designs["mean"], model.layout
    present = [term for term in terms.all if term.label in design.terms]
    if not (candidates := [term for term in present if term not in terms.forced]):
        raise OptionError("Every term is forced in, so there is nothing to choose. Force fewer.")
    state, estimate = model.solve_equations(None, "selection by SCAD")
    if not estimate.converged:
        raise EstimationError(f"SCAD starts from the full model's fit, but {estimate.reason}.")
    full = _Full(state, layout.transform, method)

    def columns(chosen: Iterable[Term]) -> list[int]:
        return [int(k) for term in chosen for k in design.terms[term.label]]

    groups: list[Indices] = [design.terms[term.label] for term in candidates]
    path = Path(full.objective, state.point, full.root, layout.transform, groups, method != "gee")
    rows, points, values = [], [], []
    supports: list[tuple[Term, ...]] = [()]
    statistics: dict[tuple[Term, ...], float] = {(): 0.0}
    for penalty, (z, reached) in zip(grid, path.walk(grid), strict=True):
        zero = [term for term, size in zip(candidates, path.sizes(z), strict=True) if not size]
        kept = _with_margins(set(present) - set(zero), present, design)
        dropped = tuple(term for term in zero if term not in kept)
        if dropped not in statistics:
            statistics[dropped] = full.statistic(columns(dropped))
        moves = [x.label for x in dropped if x not in supports[-1]]
        moves += [f"+{x.label}" for x in supports[-1] if x not in dropped]
        lost, statistic = len(columns(dropped)), statistics[dropped]
        df, pvalue = (
            len(layout.names) - lost,
            scipy.stats.chi2.sf(statistic, lost) if lost else np.nan,
        )
        criterion = statistic + df * np.log(model.nobs)
        rows.append((penalty, ", ".join(moves), df, statistic, pvalue, criterion, reached))
        supports.append(dropped)
        points.append(path.working(z))
        values.append(layout.transform @ points[-1])
        values[-1][columns(zero)] = 0.0
    names = ["penalty", "term", "df", "statistic", "pvalue", "criterion", "converged"]
    steps = pd.DataFrame(rows, columns=names)
    best = int(steps["criterion"].argmin())
    dropped = supports[best + 1]
    params = full.refit(columns(dropped), points[best])
    params[columns(dropped)] = 0.0

    chosen = [term for term in terms.all if term not in dropped]
    reduced: Any = model.rebuilt(**terms.changes(chosen), priors=None)
    notes = ["The model's priors were not used."] * (model.user_priors is not None)
    if not steps["converged"].all():
        notes.append(
            f"The penalised fit did not converge at {int((~steps['converged']).sum())} of the "
            "penalties, so the path may have missed a better set of terms. Try another method."
        )
        warn(notes[-1], ConvergenceWarning)
    if len(reduced.layout.names) != steps["df"][best]:
        notes.append("Without the dropped terms a factor has other columns, so fit has them too.")
    title = f"Selection by SCAD-penalised {_METHODS[method]}"
    result = SCADSelection(title, [term.label for term in chosen], reduced.fit(), steps, notes)
    result.params = pd.Series(params, layout.names, name="estimate")
    result.penalty = float(grid[best])
    result.path = pd.DataFrame(values, pd.Index(grid, name="penalty"), layout.names)
    result._scores = (result.path / np.linalg.norm(estimate.root, axis=1)).iloc[:, path.columns]
    both = {"refit": result.params, "chosen terms alone": result.fit.params}
    result.tables["Coefficients"] = pd.DataFrame(both, index=layout.names)
    result.facts["Penalty"] = f"{result.penalty:.3g}"
    return result
