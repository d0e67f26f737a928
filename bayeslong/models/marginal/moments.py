"""A marginal model's first two moments: its options and rows, and its predictions."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayeslong._messages import plural, warn
from bayeslong._options import choose
from bayeslong._typing import Array
from bayeslong.design.columns import Role
from bayeslong.design.grid import Grid, spacing_option
from bayeslong.design.panel import Panel, column_option, panel_columns, subjects_fact
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, DataWarning, OptionError
from bayeslong.families.likelihood import Likelihood
from bayeslong.families.links import LINKS
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal import responses
from bayeslong.models.marginal.correlation import TITLES, WorkingCorrelation
from bayeslong.models.marginal.equations import EstimatingEquations
from bayeslong.models.marginal.responses import QuasiDistribution
from bayeslong.models.marginal.variance import require_variance_function
from bayeslong.regression.family_model import FamilyModel, FamilyRows

#: A summary notes a correlation that is estimated from fewer pairs of visits than this.
_FEW_PAIRS = 10


class MomentModel(FamilyModel):
    """A mean, a variance function and a working correlation, with no distribution."""

    response_caches: ClassVar[tuple[str, ...]] = (
        *FamilyModel.response_caches,
        "equations",
        "_copulas",
    )

    def _configure(self) -> None:
        options = self.options
        require_variance_function(options["family"])
        choose("correlation", options["correlation"], TITLES)
        self.subject = column_option("subject", options["subject"])
        time = options["time"]
        self.time = None if time is None else panel_columns(self.subject, time)[1]
        options["spacing"] = spacing_option(options["spacing"])
        if self.time is None and isinstance(options["spacing"], float):
            raise OptionError(f"spacing={options['spacing']:g} needs time=, the column of times.")
        # With no density to keep valid, any link goes with any variance function.
        self.options = options | {"link": None}
        super()._configure()
        self.options = options
        if options["link"] is not None:
            link = LINKS[choose("link", options["link"], LINKS)]
            self.likelihood = Likelihood.of(self.likelihood.family, link)
        self.designs.pop("dispersion", None)
        self.response.fractions = True

    def column_roles(self) -> dict[str, Role]:
        times: dict[str, Role] = {} if self.time is None else {self.time: "time"}
        return merge_roles(super().column_roles(), {self.subject: "label"}, times)

    def _learn(self, table: Table) -> None:
        self.learned["fractional"] = super().discrete and bool((self.y != np.round(self.y)).any())
        mean, prior_scale, self.learned["variance"] = self._levels()
        if self.fractional:  # the amounts have units of their own, which the scale takes up
            mean, self.learned["variance"] = self._fractional_levels()
        link = self.likelihood.link
        with np.errstate(all="ignore"):
            level = link.apply(np.asarray(mean))
        if not np.isfinite(level):
            raise DataError(
                f"link={link.name!r} needs a mean between 0 and 1, but {self.response_label!r} "
                f"averages {mean:g}. Use another link."
            )
        self.learned["mean"] = mean
        self._learn_part("mean", table, level - self.designs["mean"].offset(table), prior_scale)
        correlation, (grid, notes) = self.working_correlation, self.grid
        notes = notes + self.response.notes(table)
        if correlation.name != self.options["correlation"]:
            notes.append("Every subject has one row, so there is no correlation to estimate.")
        elif not correlation.counts.all():
            raise DataError(
                f"correlation={correlation.name!r} is estimated from visits one step "
                f"({grid.describe()}) apart, but no subject has two such. Give a longer step as "
                "spacing=, pass spacing='rank', or use correlation='exchangeable'."
            )
        elif len(correlation.counts) > 1 and (fewest := int(correlation.counts.min())) < _FEW_PAIRS:
            notes.append(
                f"The correlation of {correlation.labels[correlation.counts.argmin()]} rests on "
                f"only {plural(fewest, 'pair')} of visits. A simpler structure may be more stable."
            )
        sizes = correlation.panel.sizes
        self.learned |= {
            "notes": notes,
            "subjects": len(sizes),
            "visits": [int(sizes.min()), int(sizes.max())],
            "step": grid.describe(),
            "labels": correlation.labels,
        }

    def _fractional_levels(self) -> tuple[float, float]:
        """The mean for each trial, and Pearson's scale about it."""
        y, trials = self.y, np.broadcast_to(self.rows.trials, self.y.shape)
        self.response.require_varied(y / trials)
        mean = float(y.sum() / trials.sum())
        expected, variance = self.likelihood.family.moments(trials, mean, 0.0)
        return mean, float(np.mean((y - expected) ** 2 / variance))

    @cached_property
    def panel(self) -> Panel:
        return Panel.of(self.table, self.subject, self.time)

    @cached_property
    def grid(self) -> tuple[Grid, list[str]]:
        """The visits' steps, and what a summary should say of them."""
        panel, time, name = self.panel, self.time, self.options["correlation"]
        spacing, lagged = self.options["spacing"], name not in ("exchangeable", "independence")
        try:
            grid = Grid.of(panel, spacing, time, self.schema.origin(time) if time else None)
        except DataError:
            if lagged or isinstance(spacing, float):
                raise
            if len(panel.ties) and "notes" not in self.learned:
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
    def working_correlation(self) -> WorkingCorrelation:
        return WorkingCorrelation(self.options["correlation"], self.panel, self.grid[0].steps)

    @cached_property
    def equations(self) -> EstimatingEquations:
        table, design, order = self.table, self.designs["mean"], self.panel.order
        matrix = (self.matrix("mean", table) @ design.transform).take(order, axis=0)
        columns = (design.offset(table), self.y, self.rows.trials)
        offset, y, trials = (np.broadcast_to(x, len(order))[order].astype(float) for x in columns)
        return EstimatingEquations(
            self.likelihood, self.working_correlation, matrix, offset, y, trials
        )

    @property
    def fractional(self) -> bool:
        """Whether a Poisson or binomial variance is fitted to numbers that are not all whole."""
        return self.learned.get("fractional", False)

    @property
    def discrete(self) -> bool:
        return super().discrete and not self.fractional

    @property
    def typical_scale(self) -> float:
        """The size of the scale before fitting, which is one for whole counts."""
        return 1.0 if self.discrete else self.learned["variance"]

    @property
    def _variance_and_link(self) -> str:
        return f"{self.likelihood.family.title} variance, {self.likelihood.link.name} link"

    @property
    def is_unrestricted(self) -> bool:
        """Whether every value of the predictor gives a mean in the variance function's range."""
        return self.likelihood.valid == (-np.inf, np.inf)

    def facts(self) -> dict[str, str]:
        learned, name = self.learned, self.options["correlation"]
        lagged = name not in ("exchangeable", "independence")
        return super().facts() | {
            "Subjects": subjects_fact(learned["subjects"], *learned["visits"]),
            "Working correlation": TITLES[name] + f"; a step is {learned['step']}" * lagged,
        }

    def predictors(self, estimate: Estimate, rows: FamilyRows) -> dict[str, Any]:
        return self.fixed_predictors(estimate, rows) | {"dispersion": 0.0}

    def rows_of(self, table: Table) -> FamilyRows:
        return _MeanRows(self, table)

    def predict_rows(self, estimate: Estimate, rows: FamilyRows, **options: Any) -> Array:
        kind = options.get("kind", "response")
        predictors = self.predictors(estimate, rows)
        if choose("kind", kind, ("response", "count", "link")) == "link":
            return predictors["mean"]
        return self.likelihood.inverse_link(**predictors) * (
            rows.trials if kind == "count" else 1.0
        )

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        support, link = self.likelihood.family.support, self.likelihood.link.name
        kind, signed = options.get("kind"), support.is_real_line and link == "inverse"
        if kind == "link" or link == "identity" or signed:
            return -np.inf, np.inf
        bounded = support.has_trials or link in ("logit", "probit", "cloglog")
        return 0.0, (rows.trials if kind == "count" else 1.0) if bounded else np.inf

    def distribution(self, estimate: Estimate, rows: FamilyRows) -> QuasiDistribution:
        unit = self.likelihood.at(rows.trials, **self.predictors(estimate, rows))
        return QuasiDistribution(unit, estimate.extras["scale"], self.fractional)

    @cached_property
    def _copulas(self) -> dict[bytes, Array]:
        return {}

    def draw_responses(
        self, estimate: Estimate, rows: FamilyRows, rng: np.random.Generator
    ) -> Array:
        """Correlated for the fitted rows; other rows have no subjects, and are independent."""
        margins = self.distribution(estimate, rows).margins
        if self.stored_table is None or rows is not self.rows:
            return margins.draw(rng)
        correlation, alpha = self.working_correlation, estimate.extras["alpha"]
        # Calibration is slow, so a posterior's draws, which have no root, share one copula.
        key = alpha.tobytes() + (estimate.values.tobytes() if estimate.root.size else b"")
        if key not in self._copulas:
            self._copulas[key] = responses.copula_parameters(correlation, alpha, margins)
        z = correlation.correlate(self._copulas[key], rng.standard_normal(self.nobs))
        return responses.from_normal(margins, correlation.panel.unsort(z))


class _MeanRows(FamilyRows):
    """Rows with only the mean's design: the scale is a moment, and has no formula."""

    @cached_property
    def matrices(self) -> dict[str, Array]:
        return {"mean": self.model.matrix("mean", self.table)}

    @cached_property
    def offsets(self) -> dict[str, Any]:
        return {"mean": self.model.designs["mean"].offset(self.table)}
