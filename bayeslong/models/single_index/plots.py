"""The curve of a single-index model, overall and in each group."""

from typing import Any

import numpy as np

from bayeslong._messages import listing, show
from bayeslong._typing import Array
from bayeslong.errors import OptionError
from bayeslong.inference import intervals
from bayeslong.models.glmm.uncertainty import UncertainPredictors
from bayeslong.plots import canvas
from bayeslong.random_effects.groups import flat_labels

_PANELS = 12


class _Picture:
    """The fitted rows along the index, and the curve of any set of them."""

    def __init__(self, fit: Any, alpha: float, *, effects: bool) -> None:
        model, estimate = fit.model, fit.estimate
        self.fit, self.critical = fit, intervals.critical_value(estimate, alpha)
        self.x, (self.grid, basis) = fit.index_values().to_numpy(), fit._curve_columns(None)
        self.mean = lambda eta: model.likelihood.inverse_link(mean=eta)
        rows, where = model.rows, model.index_term.curve_columns
        uncertain = UncertainPredictors(model, estimate, rows) if effects else None

        def beside(moved: Any) -> Array:
            """The predictor without the curve."""
            given = (
                uncertain.predictors(moved) if uncertain else model.fixed_predictors(moved, rows)
            )
            return given["mean"] - model.curve(moved, rows)

        self.beside, self.curve = beside(estimate), basis @ estimate.values[where]
        steps = [estimate.at(estimate.finite + 1e-6 * column) for column in estimate.root.T]
        self.moves = np.array([(beside(moved) - self.beside) / 1e-6 for moved in steps]).T
        self.curve_moves = basis @ estimate.root[where]
        self.spread = uncertain.effects_sd if uncertain else np.zeros(len(self.x))
        self.own, self.fitted = model.curve(estimate, rows), fit.predict().to_numpy()
        self.y = model.y / rows.trials

    def draw(self, ax: Any, rows: Any, title: str) -> None:
        model, level = self.fit.model, self.beside[rows].mean()
        se = np.linalg.norm(self.curve_moves + self.moves[rows].mean(axis=0), axis=1)
        half_width = self.critical * np.hypot(se, self.spread[rows].mean())
        ends = [self.mean(level + self.curve + sign * half_width) for sign in (0, -1, 1)]
        x, y, fitted = self.x[rows], self.y[rows], self.fitted[rows]
        on_curve = self.mean(level + self.own[rows])
        moved = (
            y * on_curve / fitted if model.likelihood.link.name == "log" else y + on_curve - fitted
        )
        shown = canvas.thinned(len(x))
        ax.scatter(x[shown], moved[shown], 5, canvas.FAINT, alpha=0.5, linewidth=0)
        canvas.band(ax, self.grid, *ends)
        if len(x) >= 60:
            means = [(x[at].mean(), moved[at].mean()) for at in canvas.bins(x)]
            ax.plot(*zip(*means, strict=True), "o", color=canvas.OBSERVED, markersize=4, zorder=5)
            spread = np.quantile(moved, [0.005, 0.995])
            low, high = min(spread[0], np.min(ends)), max(spread[1], np.max(ends))
            if np.isfinite(high - low):
                ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        canvas.label(ax, title, "index", f"{model.response_label}, adjusted")


def overall(fit: Any, ax: Any, alpha: float) -> None:
    """The curve of a group with no effect."""
    title = f"The curve, with its {100 * (1 - alpha):g}% band"
    _Picture(fit, alpha, effects=False).draw(ax, slice(None), title)


def by_level(fit: Any, group: str, levels: Any, alpha: float, axes: Any) -> Any:
    """A panel for each of some `levels` of one factor, with that level's own effects."""
    codes, labels = fit.model.rows.levels[group]
    known = flat_labels(labels).tolist()
    wanted = known[:_PANELS] if levels is None else list(levels) if np.ndim(levels) else [levels]
    for level in [x for x in wanted if x not in known] or [[]] * (not wanted):
        raise OptionError(f"{group!r} has no level {show(level)}. Choose from {listing(known)}.")
    picture = _Picture(fit, alpha, effects=True)
    figure, panels = canvas.panels(len(wanted), axes, columns=4, size=(3.0, 2.4))
    for ax, level in zip(panels, wanted, strict=True):
        picture.draw(ax, codes == known.index(level), f"{group} {level}")
    return figure
