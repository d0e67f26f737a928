"""What GEE and empirical likelihood share: the rows, the solution and the posterior."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from bayeslong._checks import choose, listing, plural, show, warn
from bayeslong._typing import Array
from bayeslong.design.columns import Role
from bayeslong.design.grid import Grid, spacing_option
from bayeslong.design.panel import Panel, column_option
from bayeslong.design.table import Table, merge_roles
from bayeslong.engine.newton import Objective, ridge
from bayeslong.engine.predictors import PredictorObjective, weighted_gram
from bayeslong.engine.smoothing import Smoothed
from bayeslong.errors import DataError, DataWarning, EstimationError, OptionError
from bayeslong.families.likelihood import Distribution, _shared
from bayeslong.families.links import LINKS
from bayeslong.families.residuals import unit_deviance
from bayeslong.models import estimation
from bayeslong.models.family_model import FamilyModel, Rows
from bayeslong.models.graph import Graph
from bayeslong.models.layout import Layout
from bayeslong.models.marginal import responses, scoring
from bayeslong.models.marginal.correlation import TITLES, Structure
from bayeslong.models.marginal.empirical import EmpiricalObjective, log_ratio
from bayeslong.models.marginal.equations import Equations, scores
from bayeslong.models.marginal.scoring import State
from bayeslong.models.priors import Priors
from bayeslong.results.estimate import Estimate

_FAMILIES = ("gaussian", "poisson", "binomial", "gamma")
_INSTEAD = {"negative_binomial": "poisson", "beta_binomial": "binomial"}
_ERRORS = {
    "robust": "robust (sandwich by subject)",
    "model": "model-based (they need the right variance and correlation)",
    "bias_corrected": "bias-corrected sandwich (Mancl and DeRouen 2001)",
}
DEGENERATE = (
    "The subjects' estimating functions do not vary in every direction, as when one subject alone "
    "has some level of a factor"
)
POSTERIOR = (
    "the empirical-likelihood posterior: the priors times the plain empirical likelihood of the "
    "subjects' estimating functions, with the working correlation held at its GEE estimate"
)


class MarginalModel(FamilyModel):
    """A mean, a variance function and a working correlation, with no distribution."""

    _of_response: ClassVar[tuple[str, ...]] = (*FamilyModel._of_response, "_equations", "_copulas")

    def _configure(self) -> None:
        options = self._options
        family, link = options["family"], options["link"]
        if isinstance(family, str) and family in _INSTEAD:
            raise OptionError(
                f"family={family!r} does not apply to a marginal model. Use "
                f"family={_INSTEAD[family]!r}: the scale and the robust errors allow for "
                "over-dispersion."
            )
        choose("family", family, _FAMILIES)
        choose("correlation", options["correlation"], TITLES)
        self._subject = column_option("subject", options["subject"])
        self._time = None if options["time"] is None else column_option("time", options["time"])
        options["spacing"] = spacing_option(options["spacing"])
        if self._time is None and isinstance(options["spacing"], float):
            raise OptionError(f"spacing={options['spacing']:g} needs time=, the column of times.")
        if self._subject == self._time:
            raise OptionError(f"subject and time are both {self._time!r}. Name two columns.")
        # With no density to keep valid, any link goes with any variance function.
        self._options = options | {"link": None}
        super()._configure()
        self._options = options
        if link is not None:
            self._likelihood = _shared(family, choose("link", link, LINKS), False)
        self._designs.pop("dispersion", None)

    def _roles(self) -> dict[str, Role]:
        times: dict[str, Role] = {} if self._time is None else {self._time: "time"}
        return merge_roles(super()._roles(), {self._subject: "label"}, times)

    def _learn(self, table: Table) -> None:
        mean, scale, self._learned["variance"] = self._levels()
        link = self._likelihood.link
        with np.errstate(all="ignore"):
            level = link.apply(np.float64(mean))
        if not np.isfinite(level):
            raise DataError(
                f"link={link.name!r} needs a mean between 0 and 1, but {self._response_label!r} "
                f"averages {mean:g}. Use another link."
            )
        self._learned["mean"] = mean
        self._learn_part("mean", table, level - self._designs["mean"].offset(table), scale)
        structure, (grid, notes) = self._structure, self._grid
        notes = list(notes)
        if (labels := self._response.labels(table)) is not None:
            event = f"{self._response_label} = {show(labels[1])}"
            notes.append(f"The event modelled is {event}, against {listing(labels[:1])}.")
        if structure.name != self._options["correlation"]:
            notes.append("Every subject has one row, so there is no correlation to estimate.")
        elif not structure.counts.all():
            raise DataError(
                f"correlation={structure.name!r} is estimated from visits one step "
                f"({grid.describe()}) apart, but no subject has two such. Give a longer step as "
                "spacing=, pass spacing='rank', or use correlation='exchangeable'."
            )
        elif len(structure.counts) > 1 and (fewest := int(structure.counts.min())) < 10:
            notes.append(
                f"The correlation of {structure.labels[structure.counts.argmin()]} rests on only "
                f"{plural(fewest, 'pair')} of visits. A simpler structure may be more stable."
            )
        sizes = structure.panel.sizes
        self._learned |= {
            "notes": notes,
            "subjects": len(sizes),
            "visits": [int(sizes.min()), int(sizes.max())],
            "step": grid.describe(),
            "labels": structure.labels,
        }

    @cached_property
    def _panel(self) -> Panel:
        return Panel.of(self._table, self._subject, self._time)

    @cached_property
    def _grid(self) -> tuple[Grid, list[str]]:
        """The visits' steps, and what a summary should say of them."""
        panel, time, name = self._panel, self._time, self._options["correlation"]
        spacing, lagged = self._options["spacing"], name not in ("exchangeable", "independence")
        try:
            grid = Grid.of(panel, spacing, time, self._schema.origin(time) if time else None)
        except DataError:
            if lagged or isinstance(spacing, float):
                raise
            if len(panel.ties) and "notes" not in self._learned:
                warn(
                    f"A visit is repeated: {panel.subject_of(panel.ties[0])} has more than one row "
                    f"at the same {time!r}. The {name} correlation takes them as separate "
                    "measurements; drop them if they are duplicates.",
                    DataWarning,
                )
            repeats = f"{plural(len(panel.ties), 'row')} repeat a subject's time, and are kept."
            return Grid(panel.visits, None, aligned=False), [repeats] * bool(len(panel.ties))
        if lagged and time is None:
            return grid, ["With no time column, each subject's rows count as successive visits."]
        if name == "unstructured" and grid.step is not None and not grid.aligned:
            return grid, ["Subjects share no grid of times, so visits count from each one's first."]
        return grid, []

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self._options["correlation"], self._panel, self._grid[0].steps)

    @cached_property
    def _equations(self) -> Equations:
        table, design, order = self._table, self._designs["mean"], self._panel.order
        matrix = np.ascontiguousarray((self._matrix("mean", table) @ design.transform)[order])
        columns = (design.offset(table), self._y, self._data.trials)
        offset, y, trials = (np.broadcast_to(x, len(order))[order].astype(float) for x in columns)
        return Equations(self._likelihood, self._structure, matrix, offset, y, trials)

    @property
    def _described(self) -> str:
        found = self._likelihood
        return f"{found.family.title} variance, {found.link.name} link"

    @property
    def _is_unrestricted(self) -> bool:
        """Whether every value of the predictor gives a mean in the variance function's range."""
        support, link = self._likelihood.family.support, self._likelihood.link.name
        if link in ("identity", "log", "inverse"):
            return support == "real" or (link == "log" and support != "successes")
        return True

    def _facts(self) -> dict[str, str]:
        learned, name = self._learned, self._options["correlation"]
        fewest, most = learned["visits"]
        visits = plural(most, "visit") if fewest == most else f"{fewest} to {most} visits"
        lagged = name not in ("exchangeable", "independence")
        return super()._facts() | {
            "Subjects": f"{learned['subjects']:,}, with {visits}",
            "Working correlation": TITLES[name] + f"; a step is {learned['step']}" * lagged,
        }

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nSampling gives {POSTERIOR.partition(':')[0]}"

    def _require_subjects(self, what: str) -> None:
        subjects, size = self._learned["subjects"], len(self._layout.names)
        if subjects <= size:
            raise DataError(
                f"There are too few subjects: {what} needs more subjects than coefficients, but "
                f"{self._subject!r} has {plural(subjects, 'subject')} and the model has "
                f"{plural(size, 'coefficient')}. Use fewer terms, or trust a model: GEE with "
                "fit(cov_type='model'), or a GLMM."
            )

    def _independent(self, start: Estimate | None) -> Smoothed:
        """The fit under independence, which unlike the others maximises something."""
        equations, layout, found = self._equations, self._layout, self._likelihood
        x, y, trials = equations.matrix, equations.y, equations.trials
        fixed = {"y": y, "trials": trials, "dispersion": np.log(self._learned["variance"])}
        objective = PredictorObjective(
            found.density, {"mean": x}, {"mean": equations.offset}, fixed
        )
        with np.errstate(all="ignore"):
            rough = found.link.apply((y / trials + self._learned["mean"]) / 2) - equations.offset
            projected = np.zeros(len(layout.names))
            free = layout.parts["mean"].free
            projected[free] = (rough @ x)[free] / len(y)
        starts = [*([layout.working(start.finite)] if start else []), projected]
        best = next((z for z in starts if np.isfinite(equations.rows(z)).all()), layout.centre)
        smoothed = estimation.solve(layout, objective, best).smoothed
        optimum = smoothed.optimum
        if flat := layout.undetermined(optimum.curvature):
            reason = (
                f"no finite estimate exists for {listing(flat)}, as under separation or with a "
                "group whose responses are all zero; remove or pool those terms"
            )
        elif not optimum.converged:
            reason = f"{optimum.reason}, even under independence; try the family's default link"
        else:
            return smoothed
        return replace(smoothed, optimum=replace(optimum, converged=False, reason=reason))

    def _solve(self, start: Estimate | None = None) -> tuple[State, Smoothed]:
        equations, first = self._equations, self._independent(start)
        point = first.optimum.point
        if not first.optimum.converged:
            with np.errstate(all="ignore"):
                return State.at(equations, point, np.zeros(len(self._structure.counts))), first
        residuals = equations.rows(point)[1]
        typical = 1.0 if self._discrete else self._learned["variance"]
        if residuals @ residuals < 1e-22 * typical * len(residuals):
            raise DataError(
                f"The formula fits {self._response_label!r} exactly, so there is no variance or "
                "correlation to estimate. Remove the terms that determine it."
            )
        return scoring.solve(equations, point, list(self._layout.penalties.values()))

    def _qic(self, state: State, root: Array) -> float:
        equations = state.equations
        given = {"mean": equations.predictor(state.point), "dispersion": 0.0}
        deviance = unit_deviance(self._likelihood, equations.y, equations.trials, given).sum()
        plain = weighted_gram(equations.matrix, state.slopes**2, equations.matrix)
        return float(deviance + 2 * np.sum(root * (plain @ root)))

    def _classical(
        self, state: State, smoothed: Smoothed, cov_type: str = "robust", scale: float | None = None
    ) -> Estimate:
        """The GEE estimate. `scale` replaces the estimated one in a model-based covariance."""
        layout, optimum, diagonal = self._layout, smoothed.optimum, smoothed.diagonal
        root, qic = np.full((len(diagonal),) * 2, np.nan), np.nan
        if np.isfinite(state.model_root(diagonal)).all() and np.isfinite(state.scores).all():
            root = state.sandwich(diagonal)
            qic = self._qic(state, root)
        if cov_type == "model":
            root = state.model_root(diagonal) * np.sqrt((scale or state.scale) / state.scale)
        elif cov_type == "bias_corrected" and optimum.converged:
            root = state.corrected(diagonal)
        solution = estimation.Solution(layout, smoothed, np.nan, np.diag(diagonal), None)
        return solution.estimate(
            root=layout.transform @ root,
            llf=None,
            converged=optimum.converged,
            reason=optimum.reason,
            errors=_ERRORS[cov_type] + (f", with the scale fixed at {scale:g}" if scale else ""),
            extras={"alpha": state.alpha, "scale": state.scale, "qic": qic},
        )

    def _weighed(self, start: Estimate | None, what: str) -> tuple[State, Estimate]:
        """The GEE solution, if the subjects' estimating functions vary enough for `what`."""
        self._require_subjects(what)
        state, smoothed = self._solve(start)
        if smoothed.optimum.converged and not self._layout.penalties and state.is_degenerate():
            raise EstimationError(
                f"{DEGENERATE}, so {what} is impossible. Remove that term, or pool the "
                "level with another."
            )
        return state, self._classical(state, smoothed)

    def _penalised(self, objective: Objective, estimate: Estimate) -> Objective:
        """`objective` with the spline penalties that `estimate` chose."""
        diagonal = estimation.penalty_diagonal(self._layout, estimate)
        return (lambda x: objective(x) + ridge(x, diagonal)) if diagonal.any() else objective

    def _mode(self, priors: Priors | None, start: Estimate | None) -> Estimate:
        """The maximum of the plain empirical likelihood, times any priors and spline penalties."""
        state, classical = self._weighed(start, "empirical likelihood")
        if not classical.converged or (priors is None and not self._layout.penalties):
            return classical
        layout = self._layout
        objective = EmpiricalObjective(self._equations, state.inverse)
        if not objective(state.point).finite:
            raise EstimationError(
                "The empirical likelihood is zero at the penalised GEE estimate, since there are "
                "too few subjects for so many spline coefficients. Use fewer knots."
            )
        weights = [classical.extras["smooths"][label]["penalty"] for label in layout.penalties]
        solution = estimation.solve(_smooth_as(layout, weights), objective, state.point, priors)
        note = f"The mode and its curvature are those of {POSTERIOR}."
        return solution.estimate(
            llf=None,
            errors="curvature of the log empirical likelihood" + " and priors" * bool(priors),
            notes=[note] * bool(priors),
            extras={key: classical.extras[key] for key in ("alpha", "scale")} | {"qic": np.nan},
        )

    def _pilot(self) -> Estimate:
        pilot = self._mode(self._priors.softened(1.0), None)
        if not pilot.converged:
            raise EstimationError(
                f"There is no empirical-likelihood posterior to sample, since {pilot.reason}."
            )
        return pilot

    def _build(self, graph: Graph) -> None:
        inverse = self._structure.inverse(graph.pilot.extras["alpha"])
        data = [pt.as_tensor(x) for x in self._equations.data(inverse)]
        g = scores(self._likelihood, graph.coefficients("mean"), data)
        graph.pm.Potential("empirical_likelihood", log_ratio(g))
        graph.notes.append(f"This is {POSTERIOR}.")
        graph.no_likelihood = (
            "An empirical likelihood weighs all the subjects together: it is not a product of "
            "densities, so it has no pointwise log-likelihood and no predictive distribution. "
            "Compare marginal models by fit.test(), fit.qic or bl.select.scad."
        )

    def _state_of(self, estimate: Estimate) -> State:
        point = self._layout.working(estimate.finite)
        return State.at(self._equations, point, estimate.extras["alpha"])

    def _predictors(self, estimate: Estimate, rows: Rows) -> dict[str, Any]:
        return self._fixed_predictors(estimate, rows) | {"dispersion": 0.0}

    def _rows(self, table: Table) -> Rows:
        return _MeanRows(self, table)

    def _predict(self, estimate: Estimate, rows: Rows, **options: Any) -> Array:
        for name in options:
            raise OptionError(f"predict() of a marginal model has no option {name!r}.")
        return self._likelihood.inverse_link(**self._predictors(estimate, rows))

    def _range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        if self._likelihood.link.name in ("logit", "probit", "cloglog"):
            return 0.0, 1.0
        signed = self._likelihood.family.support == "real" and self._likelihood.link.name != "log"
        return (-np.inf, np.inf) if signed else super()._range(rows, **options)

    def _distribution(self, estimate: Estimate, rows: Rows) -> Distribution:
        mu = self._predict(estimate, rows)
        trials = np.broadcast_to(rows.trials, mu.shape)
        return responses.margins(self._likelihood.family, mu, trials, estimate.extras["scale"])

    @cached_property
    def _copulas(self) -> dict[bytes, Array]:
        return {}

    def _simulate(self, estimate: Estimate, rows: Rows, rng: np.random.Generator) -> Array:
        """Correlated for the fitted rows; other rows have no subjects, and are independent."""
        found = self._distribution(estimate, rows)
        if self._kept is None or rows is not self._data:
            return found.draw(rng)
        structure, alpha = self._structure, estimate.extras["alpha"]
        # A posterior's draws share one copula; a study's settings each have their own.
        key = alpha.tobytes() + (estimate.values.tobytes() if estimate.root.size else b"")
        if key not in self._copulas:
            self._copulas[key] = responses.latent(structure, alpha, found)
        z = structure.correlate(self._copulas[key], rng.standard_normal(self.nobs))
        return responses.from_normal(found, structure.panel.unsort(z))


class _MeanRows(Rows):
    """Rows with only the mean's design: the scale is a moment, and has no formula."""

    @cached_property
    def matrices(self) -> dict[str, Array]:
        return {"mean": self.model._matrix("mean", self.table)}

    @cached_property
    def offsets(self) -> dict[str, Any]:
        return {"mean": self.model._designs["mean"].offset(self.table)}


def _smooth_as(layout: Layout, penalties: Iterable[float]) -> Layout:
    """`layout`, with the penalties of its penalised curves fixed."""
    part, chosen = layout.parts["mean"], dict(zip(layout.penalties, penalties, strict=True))
    blocks = [replace(x, penalty=chosen.get(x.label, x.penalty)) for x in part.blocks]
    return Layout([replace(part, blocks=blocks)])
