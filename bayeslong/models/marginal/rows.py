"""A marginal model's options and rows, and its predictions at any estimate."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayeslong._checks import choose, plural, warn
from bayeslong._typing import Array
from bayeslong.design.columns import Role
from bayeslong.design.grid import Grid, spacing_option
from bayeslong.design.panel import Panel, column_option, panel_columns, subjects_fact
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, DataWarning, OptionError
from bayeslong.families.fitted import FamilyDistribution
from bayeslong.families.likelihood import Likelihood
from bayeslong.families.links import LINKS
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal import responses
from bayeslong.models.marginal.correlation import TITLES, Structure
from bayeslong.models.marginal.equations import Equations
from bayeslong.regression.model import FamilyModel, Rows

_FAMILIES = ("gaussian", "poisson", "binomial", "gamma")
_INSTEAD = {"negative_binomial": "poisson", "beta_binomial": "binomial"}


class PanelModel(FamilyModel):
    """A mean, a variance function and a working correlation, with no distribution."""

    response_caches: ClassVar[tuple[str, ...]] = (
        *FamilyModel.response_caches,
        "equations",
        "_copulas",
    )

    def _configure(self) -> None:
        options = self.options
        family, link = options["family"], options["link"]
        if isinstance(family, str) and family in _INSTEAD:
            raise OptionError(
                f"family={family!r} does not apply to a marginal model. Use "
                f"family={_INSTEAD[family]!r}: the scale and the robust errors allow for "
                "over-dispersion."
            )
        choose("family", family, _FAMILIES)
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
        if link is not None:
            self.likelihood = Likelihood.of(
                self.likelihood.family, LINKS[choose("link", link, LINKS)]
            )
        self.designs.pop("dispersion", None)

    def column_roles(self) -> dict[str, Role]:
        times: dict[str, Role] = {} if self.time is None else {self.time: "time"}
        return merge_roles(super().column_roles(), {self.subject: "label"}, times)

    def _learn(self, table: Table) -> None:
        mean, scale, self.learned["variance"] = self._levels()
        link = self.likelihood.link
        with np.errstate(all="ignore"):
            level = link.apply(np.asarray(mean))
        if not np.isfinite(level):
            raise DataError(
                f"link={link.name!r} needs a mean between 0 and 1, but {self.response_label!r} "
                f"averages {mean:g}. Use another link."
            )
        self.learned["mean"] = mean
        self._learn_part("mean", table, level - self.designs["mean"].offset(table), scale)
        structure, (grid, notes) = self.structure, self.grid
        notes = notes + self.response.notes(table)
        if structure.name != self.options["correlation"]:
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
        self.learned |= {
            "notes": notes,
            "subjects": len(sizes),
            "visits": [int(sizes.min()), int(sizes.max())],
            "step": grid.describe(),
            "labels": structure.labels,
        }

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
    def structure(self) -> Structure:
        return Structure(self.options["correlation"], self.panel, self.grid[0].steps)

    @cached_property
    def equations(self) -> Equations:
        table, design, order = self.table, self.designs["mean"], self.panel.order
        matrix = (self.matrix("mean", table) @ design.transform).take(order, axis=0)
        columns = (design.offset(table), self.y, self.rows.trials)
        offset, y, trials = (np.broadcast_to(x, len(order))[order].astype(float) for x in columns)
        return Equations(self.likelihood, self.structure, matrix, offset, y, trials)

    @property
    def _described(self) -> str:
        found = self.likelihood
        return f"{found.family.title} variance, {found.link.name} link"

    @property
    def is_unrestricted(self) -> bool:
        """Whether every value of the predictor gives a mean in the variance function's range."""
        support, link = self.likelihood.family.support, self.likelihood.link.name
        if link in ("identity", "log", "inverse"):
            return support.is_real_line or (link == "log" and not support.has_trials)
        return True

    def facts(self) -> dict[str, str]:
        learned, name = self.learned, self.options["correlation"]
        lagged = name not in ("exchangeable", "independence")
        return super().facts() | {
            "Subjects": subjects_fact(learned["subjects"], *learned["visits"]),
            "Working correlation": TITLES[name] + f"; a step is {learned['step']}" * lagged,
        }

    def predictors(self, estimate: Estimate, rows: Rows) -> dict[str, Any]:
        return self.fixed_predictors(estimate, rows) | {"dispersion": 0.0}

    def rows_of(self, table: Table) -> Rows:
        return _MeanRows(self, table)

    def predict_rows(self, estimate: Estimate, rows: Rows, **options: Any) -> Array:
        kind = options.get("kind", "response")
        given = self.predictors(estimate, rows)
        if choose("kind", kind, ("response", "count", "link")) == "link":
            return given["mean"]
        return self.likelihood.inverse_link(**given) * (rows.trials if kind == "count" else 1.0)

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        support, link = self.likelihood.family.support, self.likelihood.link.name
        kind, signed = options.get("kind"), support.is_real_line and link == "inverse"
        if kind == "link" or link == "identity" or signed:
            return -np.inf, np.inf
        bounded = support.has_trials or link in ("logit", "probit", "cloglog")
        return 0.0, (rows.trials if kind == "count" else 1.0) if bounded else np.inf

    def distribution(self, estimate: Estimate, rows: Rows) -> FamilyDistribution:
        mu = self.predict_rows(estimate, rows)
        trials = np.broadcast_to(rows.trials, mu.shape)
        return responses.margins(self.likelihood.family, mu, trials, estimate.extras["scale"])

    @cached_property
    def _copulas(self) -> dict[bytes, Array]:
        return {}

    def draw_responses(self, estimate: Estimate, rows: Rows, rng: np.random.Generator) -> Array:
        """Correlated for the fitted rows; other rows have no subjects, and are independent."""
        found = self.distribution(estimate, rows)
        if self.stored_table is None or rows is not self.rows:
            return found.draw(rng)
        structure, alpha = self.structure, estimate.extras["alpha"]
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
        return {"mean": self.model.matrix("mean", self.table)}

    @cached_property
    def offsets(self) -> dict[str, Any]:
        return {"mean": self.model.designs["mean"].offset(self.table)}
