"""The curve and the residuals of a single-index model, overall and in each group."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._messages import listing, show
from bayeslong._typing import Array, Indices
from bayeslong.errors import OptionError
from bayeslong.inference import intervals
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glmm.uncertainty import UncertainPredictors
from bayeslong.plots import canvas
from bayeslong.random_effects.groups import flat_labels

if TYPE_CHECKING:
    from bayeslong.models.single_index.results import SingleIndexFit

_PANELS = 12
#: A panel with this many rows also shows their means in bins.
_BINNED = 60


def rows_by_level(fit: "SingleIndexFit", group: str, levels: Any) -> dict[str, Indices]:
    """The title and the rows of a panel for each of some `levels` of one factor."""
    codes, labels = fit.model.rows.levels[group]
    known = flat_labels(labels).tolist()
    wanted = known[:_PANELS] if levels is None else list(levels) if np.ndim(levels) else [levels]
    if (unknown := [x for x in wanted if x not in known]) or not wanted:
        level = show(unknown[0] if unknown else wanted)
        raise OptionError(f"{group!r} has no level {level}. Choose from {listing(known)}.")
    return {f"{group} {x}": np.flatnonzero(codes == known.index(x)) for x in wanted}


def draw_panels(
    draw: Callable[[Any, Indices, str], None], panels: Mapping[str, Indices], axes: Any
) -> Any:
    """Call ``draw(ax, rows, title)`` for each of `panels`, and return the figure."""
    size = (3.0, 2.4) if len(panels) > 1 else (5.5, 3.8)
    figure, axes = canvas.panels(len(panels), axes, columns=4, size=size)
    for ax, (title, rows) in zip(axes, panels.items(), strict=True):
        draw(ax, rows, title)
    return figure


class CurvePicture:
    """The fitted rows along the index, and the curve of any set of them.

    Attributes
    ----------
    jacobian
        The derivatives, by the parameters, of each row's predictor without the curve.
    departures
        If set, each bootstrap refit's parameters less the fit's. The band is then from those.
    """

    def __init__(
        self, fit: "SingleIndexFit", grid: Any, basis: Array, alpha: float, *, effects: bool
    ) -> None:
        model, estimate, rows = fit.model, fit.estimate, fit.model.rows
        self.fit, self.alpha, self.grid, self.basis = fit, alpha, grid, basis
        self.critical = intervals.critical_value(estimate, alpha)
        uncertain = UncertainPredictors(model, estimate, rows) if effects else None

        def beside(moved: Estimate) -> Array:
            given = (
                uncertain.predictors(moved) if uncertain else model.fixed_predictors(moved, rows)
            )
            return given["mean"] - model.curve_at(moved, rows)

        self.beside, self.jacobian = beside(estimate), intervals.jacobian(estimate, beside)
        self.departures: Array | None = None
        self.spread = uncertain.effects_sd if uncertain else np.zeros(fit.nobs)
        self.own, self.fitted = model.curve_at(estimate, rows), fit.predict().to_numpy()
        self.x, self.y = fit.index_values().to_numpy(), model.y / rows.trials

    def _mean(self, eta: Array) -> Array:
        return self.fit.model.likelihood.inverse_link(mean=eta)

    def _band(self, rows: Indices) -> list[Array]:
        """The curve of these rows and its limits, on the scale of the link."""
        estimate, where = self.fit.estimate, self.fit.model.index_term.curve_columns
        centre = self.beside[rows].mean() + self.basis @ estimate.values[where]
        slopes = np.tile(self.jacobian[rows].mean(axis=0), (len(self.grid), 1))
        slopes[:, where] += self.basis
        if self.departures is None:
            above = self.critical * np.linalg.norm(slopes @ estimate.root, axis=1)
            gaps = -above, above
        else:
            gaps = intervals.central_limits(self.departures @ slopes.T, self.alpha, discrete=True)
        of_effects = self.critical * self.spread[rows].mean()
        return [centre, *(centre + np.sign(gap) * np.hypot(gap, of_effects) for gap in gaps)]

    def draw(self, ax: Any, rows: Indices, title: str) -> None:
        model = self.fit.model
        centre, lower, upper = ends = [self._mean(eta) for eta in self._band(rows)]
        x, y, fitted = self.x[rows], self.y[rows], self.fitted[rows]
        on_curve = self._mean(self.beside[rows].mean() + self.own[rows])
        moved = (
            y * on_curve / fitted if model.likelihood.link.name == "log" else y + on_curve - fitted
        )
        shown = canvas.thinned(len(x))
        ax.scatter(x[shown], moved[shown], 5, canvas.FAINT, alpha=0.5, linewidth=0)
        canvas.band(ax, self.grid, centre, lower, upper)
        if len(x) >= _BINNED:
            means = [(x[at].mean(), moved[at].mean()) for at in canvas.bins(x)]
            ax.plot(*zip(*means, strict=True), "o", color=canvas.OBSERVED, markersize=4, zorder=5)
            spread = np.quantile(moved, [0.005, 0.995])
            low, high = min(spread[0], np.min(ends)), max(spread[1], np.max(ends))
            if np.isfinite(high - low):
                ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        canvas.label(ax, title, "index", f"{model.response_label}, adjusted")


def residuals(fit: "SingleIndexFit", kind: str, panels: Mapping[str, Indices], axes: Any) -> Any:
    """Residuals against the fitted means, on one vertical scale for all the `panels`."""
    values, fitted = fit.residuals(kind).to_numpy(), fit.predict().to_numpy()
    shown = np.concatenate([values[rows] for rows in panels.values()])
    limit = 1.05 * np.abs(shown[np.isfinite(shown)]).max(initial=1e-12)

    def draw(ax: Any, rows: Indices, title: str) -> None:
        canvas.residuals_against(ax, fitted[rows], values[rows], "", "")
        canvas.label(ax, title, "fitted mean", f"{kind} residual")
        ax.set_ylim(-limit, limit)

    return draw_panels(draw, panels, axes)
