"""A marginal model's first two moments: its options and rows, and its predictions."""

from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bayeslong._messages import plural, warn
from bayeslong._options import choose, flag
from bayeslong._typing import Array
from bayeslong.core.layout import Layout
from bayeslong.design.columns import Role
from bayeslong.design.expressions import Expression
from bayeslong.design.formula import parse_formula
from bayeslong.design.grid import Grid, spacing_option
from bayeslong.design.matrix import Design
from bayeslong.design.panel import Panel, column_option, panel_columns, subjects_fact
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, DataWarning, OptionError
from bayeslong.families.likelihood import Likelihood
from bayeslong.families.links import LINKS
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal import responses
from bayeslong.models.marginal.correlation import TITLES, WorkingCorrelation
from bayeslong.models.marginal.dropout import Dropout, dropout_roles
from bayeslong.models.marginal.equations import EstimatingEquations
from bayeslong.models.marginal.responses import QuasiDistribution
from bayeslong.models.marginal.rows import correlation_of, equations_of
from bayeslong.models.marginal.special_correlations import fixed_matrix
from bayeslong.models.marginal.variance import require_variance_function
from bayeslong.regression.family_model import FamilyModel, FamilyRows

#: A summary notes a correlation that is estimated from fewer pairs of visits than this.
_FEW_PAIRS = 10
#: A large change in the log of the scale.
_LOG_SCALE_SD = 3.0


class MomentModel(FamilyModel):
    """A mean, a variance function and a working correlation, with no distribution."""

    response_caches: ClassVar[tuple[str, ...]] = (
        *FamilyModel.response_caches,
        "equations",
        "dropout",
        "_copulas",
    )

    def _configure(self) -> None:
        options = self.options
        require_variance_function(options["family"])
        if isinstance(options["correlation"], str):
            self.structure = choose("correlation", options["correlation"], TITLES)
        else:
            self.structure, options["correlation"] = "fixed", fixed_matrix(options["correlation"])
        self.stationary = flag("stationary", options.get("stationary", True))
        self.subject = column_option("subject", options["subject"])
        time = options["time"]
        self.time = None if time is None else panel_columns(self.subject, time)[1]
        options["spacing"] = spacing_option(options["spacing"])
        if self.time is None and isinstance(options["spacing"], float):
            raise OptionError(f"spacing={options['spacing']:g} needs time=, the column of times.")
        # With no density to keep valid, any link goes with any variance function.
        self.options = options | {"link": None, "dispersion": "~ 1"}
        super()._configure()
        self.options = options
        if options["link"] is not None:
            link = LINKS[choose("link", options["link"], LINKS)]
            self.likelihood = Likelihood.of(self.likelihood.family, link)
        self.designs.pop("dispersion", None)
        if (dispersion := options.get("dispersion")) is not None:
            formula = parse_formula(dispersion, option="dispersion", allow=("offset",))
            self.designs["dispersion"] = Design(formula, self.scope)
        self.response.fractions, self.response.frequencies = True, False
        self._check_combinations()

    def _check_combinations(self) -> None:
        if self.options.get("dropout") is not None and self.time is None:
            raise OptionError("dropout= needs time=, the column that tells who left, and when.")
        support = self.likelihood.family.support
        counts = support.discrete and not support.has_trials
        if not self.stationary and not (counts and self.structure in ("ar1", "exchangeable")):
            raise OptionError(
                "stationary=False gives the correlations of counts whose means change over time. "
                "It needs family='poisson', and correlation='ar1' or 'exchangeable'."
            )

    def covariates(self) -> list[str]:
        """The columns on which a row's mean and variance depend."""
        text = self.options.get("weights")
        weights = {} if text is None else Expression.of_option("weights", text, self.scope).roles()
        return [*self.needed_columns(kind="count"), *weights]

    def column_roles(self) -> dict[str, Role]:
        times: dict[str, Role] = {} if self.time is None else {self.time: "time"}
        dropout = self.options.get("dropout")
        staying = {} if dropout is None else dropout_roles(dropout, self.scope)
        return merge_roles(super().column_roles(), {self.subject: "label"}, times, staying)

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
        if "dispersion" in self.designs:
            level = np.log(self.typical_scale) - self.designs["dispersion"].offset(table)
            self._learn_part("dispersion", table, level, _LOG_SCALE_SD)
        self._learn_visits(table)

    def _learn_visits(self, table: Table) -> None:
        correlation, (grid, notes) = self.working_correlation, self.grid
        notes = notes + self.response.notes(table)
        if correlation.name != correlation.structure:
            notes.append("Every subject has one row, so there is no correlation to estimate.")
        elif not correlation.counts.all():
            raise DataError(
                f"correlation={correlation.name!r} is estimated from visits one step "
                f"({grid.describe()}) apart, but no subject has two such. Give a longer step as "
                "spacing=, pass spacing='rank', or use correlation='exchangeable'."
            )
        elif (
            correlation.estimated
            and len(correlation.counts) > 1
            and (fewest := int(correlation.counts.min())) < _FEW_PAIRS
        ):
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
        if self.dropout is not None:
            self.learned["dropout"] = self.dropout.fact()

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
        panel, time, name = self.panel, self.time, self.structure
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
        if name in ("unstructured", "fixed") and grid.step is not None and not grid.aligned:
            return grid, ["Subjects share no grid of times, so visits count from each one's first."]
        return grid, []

    @cached_property
    def working_correlation(self) -> WorkingCorrelation:
        """That of the rows that were seen, with no weights."""
        return correlation_of(self, self.panel, self.grid[0].steps)

    def fitted_correlation(self, estimate: Estimate) -> WorkingCorrelation:
        """`working_correlation`, at the means of `estimate`."""
        return self.working_correlation.at_means(
            self.predict_rows(estimate, self.rows)[self.panel.order]
        )

    @cached_property
    def dropout(self) -> Dropout | None:
        """The regression of staying and its weights, which ``fit.dropout`` reports; or None."""
        if (formula := self.options.get("dropout")) is None:
            return None
        panel, grid = self.panel, self.grid[0]
        on_grid = grid.step is not None or self.options["spacing"] == "rank"
        schedule = grid.steps if on_grid else panel.times
        return Dropout(formula, self.scope, self.table, panel, self.y[panel.order], schedule)

    @cached_property
    def equations(self) -> EstimatingEquations:
        return equations_of(self)

    @cached_property
    def mean_layout(self) -> Layout:
        """The coefficients that the estimating functions determine."""
        return Layout([self.layout.parts["mean"]]) if len(self.layout.parts) > 1 else self.layout

    def mean_point(self, estimate: Estimate) -> Array:
        """The working coordinates of the mean's coefficients."""
        return self.mean_layout.working(estimate.finite[self.layout.slices["mean"]])

    def unweighted(self, purpose: str) -> Self:
        """These weights are not frequencies, so a row is simulated once."""
        return self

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
        learned, lagged = self.learned, self.structure not in ("exchangeable", "independence")
        optional = {"Weights": self.options.get("weights"), "Dropout": learned.get("dropout")}
        return super().facts() | {
            "Subjects": subjects_fact(learned["subjects"], *learned["visits"]),
            "Working correlation": self.correlation_title
            + f"; a step is {learned['step']}" * lagged,
            **{key: text for key, text in optional.items() if text is not None},
        }

    @property
    def correlation_title(self) -> str:
        return "non-stationary " * (not self.stationary) + TITLES.get(self.structure, "fixed")

    def _scales(self, estimate: Estimate, rows: FamilyRows) -> Any:
        """The common scale, or that of each row if it has a formula."""
        if "dispersion" not in self.designs:
            return estimate.extras["scale"]
        return np.exp(self.fixed_predictors(estimate, rows)["dispersion"])

    def predictors(self, estimate: Estimate, rows: FamilyRows) -> dict[str, Any]:
        return self.fixed_predictors(estimate, rows) | {"dispersion": 0.0}

    def rows_of(self, table: Table) -> FamilyRows:
        return _MeanRows(self, table)

    def predict_rows(self, estimate: Estimate, rows: FamilyRows, **options: Any) -> Array:
        kind = options.get("kind", "response")
        predictors = self.predictors(estimate, rows)
        if (
            choose("kind", kind, ("response", "count", "link", *self.designs.keys() - {"mean"}))
            == "link"
        ):
            return predictors["mean"]
        if kind == "dispersion":
            return self._scales(estimate, rows)
        return self.likelihood.inverse_link(**predictors) * (
            rows.trials if kind == "count" else 1.0
        )

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        support, link = self.likelihood.family.support, self.likelihood.link.name
        kind, signed = options.get("kind"), support.is_real_line and self.likelihood.link.reciprocal
        if kind == "dispersion":
            return 0.0, np.inf
        if kind == "link" or link == "identity" or signed:
            return -np.inf, np.inf
        bounded = support.has_trials or link in ("logit", "probit", "cloglog")
        return 0.0, (rows.trials if kind == "count" else 1.0) if bounded else np.inf

    def distribution(self, estimate: Estimate, rows: FamilyRows) -> QuasiDistribution:
        unit = self.likelihood.at(rows.trials, **self.predictors(estimate, rows))
        return QuasiDistribution(unit, self._scales(estimate, rows), self.fractional)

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
        correlation, alpha = self.fitted_correlation(estimate), estimate.extras["alpha"]
        # Calibration is slow, so a posterior's draws, which have no root, share one copula.
        key = alpha.tobytes() + (estimate.values.tobytes() if estimate.root.size else b"")
        if key not in self._copulas:
            self._copulas[key] = responses.copula_parameters(correlation, alpha, margins)
        z = correlation.correlate(self._copulas[key], rng.standard_normal(self.nobs))
        return responses.from_normal(margins, correlation.panel.unsort(z))


class _MeanRows(FamilyRows):
    """Rows whose scale has a design only if it was given a formula, whatever the family."""

    @cached_property
    def matrices(self) -> dict[str, Array]:
        return {name: self.model.matrix(name, self.table) for name in self.model.designs}

    @cached_property
    def offsets(self) -> dict[str, Any]:
        return {name: design.offset(self.table) for name, design in self.model.designs.items()}
