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
from bayeslong.families.likelihood import Distribution, _shared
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
        time = options["time"]
        self._time = None if time is None else panel_columns(self._subject, time)[1]
        options["spacing"] = spacing_option(options["spacing"])
        if self._time is None and isinstance(options["spacing"], float):
            raise OptionError(f"spacing={options['spacing']:g} needs time=, the column of times.")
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
            level = link.apply(np.asarray(mean))
        if not np.isfinite(level):
            raise DataError(
                f"link={link.name!r} needs a mean between 0 and 1, but {self._response_label!r} "
                f"averages {mean:g}. Use another link."
            )
        self._learned["mean"] = mean
        self._learn_part("mean", table, level - self._designs["mean"].offset(table), scale)
        structure, (grid, notes) = self._structure, self._grid
        notes = notes + self._response.notes(table)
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
        matrix = (self._matrix("mean", table) @ design.transform).take(order, axis=0)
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
        lagged = name not in ("exchangeable", "independence")
        return super()._facts() | {
            "Subjects": subjects_fact(learned["subjects"], *learned["visits"]),
            "Working correlation": TITLES[name] + f"; a step is {learned['step']}" * lagged,
        }

    def _predictors(self, estimate: Estimate, rows: Rows) -> dict[str, Any]:
        return self._fixed_predictors(estimate, rows) | {"dispersion": 0.0}

    def _rows(self, table: Table) -> Rows:
        return _MeanRows(self, table)

    def _predict(self, estimate: Estimate, rows: Rows, **options: Any) -> Array:
        kind = options.get("kind", "response")
        given = self._predictors(estimate, rows)
        if choose("kind", kind, ("response", "count", "link")) == "link":
            return given["mean"]
        return self._likelihood.inverse_link(**given) * (rows.trials if kind == "count" else 1.0)

    def _range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        support, link = self._likelihood.family.support, self._likelihood.link.name
        kind, signed = options.get("kind"), support == "real" and link == "inverse"
        if kind == "link" or link == "identity" or signed:
            return -np.inf, np.inf
        bounded = support == "successes" or link in ("logit", "probit", "cloglog")
        return 0.0, (rows.trials if kind == "count" else 1.0) if bounded else np.inf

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
