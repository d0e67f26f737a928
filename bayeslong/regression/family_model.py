"""What the models with a family share, GEE among them: their options, rows and priors' scales."""

from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bayeslong._messages import show
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Frame
from bayeslong.core.model import Model
from bayeslong.core.nesting import Nesting
from bayeslong.design.expressions import Expression
from bayeslong.design.formula import parse_formula
from bayeslong.design.matrix import Design
from bayeslong.design.response import Response
from bayeslong.design.table import Table
from bayeslong.errors import DataError, OptionError
from bayeslong.families.catalogue import overdispersed
from bayeslong.families.likelihood import likelihood
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.nesting import FamilyNesting

#: A large standard deviation of a probability, which sets priors under the identity link.
_PROPORTION_SD = 0.4
_FRACTIONAL = (
    "The weights are not whole numbers, but count as frequencies: the standard errors depend on "
    "their sum. They are neither precision nor sampling weights."
)


class FamilyRows:
    """The arrays of some rows, each made when first needed."""

    def __init__(self, model: "FamilyModel", table: Table) -> None:
        self.model, self.table = model, table

    @cached_property
    def matrices(self) -> dict[str, Array]:
        return {name: self.model.matrix(name, self.table) for name in self.model.likelihood.parts}

    @cached_property
    def working(self) -> dict[str, Array]:
        """The matrices in working coordinates."""
        designs = self.model.designs
        return {name: (designs[name].transform.T @ x.T).T for name, x in self.matrices.items()}

    @cached_property
    def offsets(self) -> dict[str, Any]:
        designs = self.model.designs
        return {name: designs[name].offset(self.table) for name in self.model.likelihood.parts}

    @cached_property
    def trials(self) -> Any:
        return self.model.response.trials(self.table)

    @cached_property
    def weights(self) -> Array | None:
        return self.model.response.weights(self.table)


class FamilyModel(Model):
    """A response from one of the families, with a linear predictor for each of its parts.

    It reads the options ``family`` and ``link``, and if present ``trials``, ``offset``,
    ``weights``, ``zero_inflation`` and ``dispersion``.
    """

    nesting_class: ClassVar[type[Nesting]] = FamilyNesting
    #: The extensions that the mean formula may use.
    _extensions: ClassVar[tuple[str, ...]] = ("s", "offset")
    _predict_options: ClassVar[tuple[str, ...]] = ("kind",)

    def _configure(self) -> None:
        options, scope = self.options, self.scope
        zero, dispersion = options.get("zero_inflation"), options.get("dispersion", "~ 1")
        self.likelihood = likelihood(options["family"], options["link"], zero is not None)
        family = self.likelihood.family
        self._formula = parse_formula(self.formula, response=True, allow=self._extensions)
        code = str(self._formula.response)
        self.response = Response(
            code, scope, family.support, options.get("trials"), options.get("weights")
        )
        offset = options.get("offset")
        offset = None if offset is None else Expression.of_option("offset", offset, scope)
        self.designs["mean"] = Design(self._formula, scope, offset)
        dispersion_formula = parse_formula(dispersion, option="dispersion")
        if family.dispersion:
            self.designs["dispersion"] = Design(dispersion_formula, scope)
        elif dispersion_formula.codes or dispersion_formula.smooths or dispersion_formula.offsets:
            wider = overdispersed(family)
            raise OptionError(
                f"family={family.name!r} has no dispersion, so dispersion={dispersion!r} cannot "
                "apply. " + (f"Use family={wider.name!r}." if wider else "Leave it out.")
            )
        if zero is not None:
            self.designs["zero"] = Design(parse_formula(zero, option="zero_inflation"), scope)

    def _levels(self) -> tuple[float, float, float]:
        """A typical mean parameter, the prior scale of its predictor, and a typical dispersion."""
        family, link = self.likelihood.family, self.likelihood.link
        y, rows, support = self.y, self.rows, family.support
        mean = float(np.average(y, weights=rows.weights))
        if support.closed:  # half an event keeps the mean off the ends of its range
            count = len(y) if rows.weights is None else rows.weights.sum()
            trials = np.average(np.broadcast_to(rows.trials, y.shape), weights=rows.weights)
            mean = (mean * count + support.low + 0.5) / (trials * count + 1.0)
        else:
            self.response.require_varied(y)
        variance = float(np.average((y - mean) ** 2, weights=rows.weights))
        if support.is_real_line:
            self.response.require_mean(mean, link.name)
        sd = _PROPORTION_SD if support.has_trials else np.sqrt(variance + family.discrete)
        unit = {"identity": sd, "inverse": 1 / max(abs(mean), 1e-300)}.get(link.name, 1.0)
        return family.typical_mu(mean), 2.5 * unit, family.typical_dispersion(mean, variance)

    def _learn(self, table: Table) -> None:
        mean, scale, dispersion = self._levels()
        family = self.likelihood.family
        if family.limit is not None and self.single_trials:
            raise DataError(
                "Every row has one trial, and a single trial cannot be over-dispersed, so the "
                f"{family.noun}'s dispersion cannot be estimated. Give trials=, or use "
                f"family={family.limit.name!r}."
            )
        if (weights := self.rows.weights) is not None:
            self.learned["size"] = float(weights.sum())
            if (weights != np.round(weights)).any():
                self.learned["notes"] = [_FRACTIONAL]
        levels = {
            "mean": (self.likelihood.link.apply(np.asarray(mean)), scale),
            "dispersion": (np.log(dispersion), 2.0 if self.discrete else 3.0),
            "zero": (-1.0, 2.5),
        }
        for name in self.likelihood.parts:
            level, prior_scale = levels[name]
            self._learn_part(name, table, level - self.rows.offsets[name], prior_scale)
        self.learned["notes"] = self.learned.get("notes", []) + self.response.notes(table)

    @property
    def observations(self) -> float:
        """The number of observations: the rows, each counted as often as its weight says."""
        return self.learned.get("size", self.nobs)

    @property
    def single_trials(self) -> bool:
        """Whether each response is the outcome of one trial."""
        return self.likelihood.family.support.has_trials and bool(np.all(self.rows.trials == 1))

    def rows_of(self, table: Table) -> FamilyRows:
        return FamilyRows(self, table)

    def needed_columns(self, **options: Any) -> list[str]:
        counted = options.get("interval") == "prediction" or options.get("kind") == "count"
        return [*super().needed_columns(), *(self.response.trial_roles() if counted else ())]

    def new_rows(self, new: Frame | None, **options: Any) -> tuple[Table, Any]:
        kind = options.get("kind", "response")
        if options.get("interval") == "prediction" and kind not in ("response", "count"):
            raise OptionError(
                f"A prediction interval is for a new response, so kind={show(kind)} does not "
                "apply. Choose 'response' or 'count', or use interval='confidence'."
            )
        return super().new_rows(new, **options)

    def as_predicted(self, responses: Array, rows: Any, **options: Any) -> Array:
        return responses if options.get("kind") == "count" else responses / rows.trials

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        support = self.likelihood.family.support
        if self.likelihood.link.name == "identity":
            return -np.inf, np.inf
        return max(support.low, 0.0), support.high

    def unweighted(self, purpose: str) -> Self:
        """This model with each row repeated as its weight says, as simulating for `purpose` needs.

        It has the same columns, so it shares this model's estimates.
        """
        weights, table = self.rows.weights, self.table
        if weights is None:
            return self
        if (broken := weights != np.round(weights)).any():
            raise DataError(
                f"{purpose} needs whole-number weights, since it simulates each observation, but "
                f"{table.row(broken.argmax())} has the weight {weights[broken.argmax()]:g}."
            )
        cells = weights.sum() * (len(self.layout.names) + table.frame.shape[1])
        enforce_limit("DESIGN_CELLS", cells, "Observations times columns", "Use fewer of them.")
        rows = np.repeat(np.arange(len(table)), weights.astype(np.intp))
        frame = table.take(rows).frame
        changed = {
            "table": Table(frame, np.arange(len(rows)), frame.index),
            "options": self.options | {"weights": None},
            "learned": self.learned | {"rows": len(rows)},
            "response": self.response.state()[:-1],  # the weights' expression is the last
        }
        return self.from_saved_state(self.saved_state(True) | changed)

    def fixed_predictors(self, estimate: Estimate, rows: FamilyRows) -> dict[str, Array]:
        """Each part's matrix times its coefficients, plus its offset."""
        values = self.layout.split(estimate.finite)
        return {name: x @ values[name] + rows.offsets[name] for name, x in rows.matrices.items()}

    def predictors(self, estimate: Estimate, rows: Any) -> dict[str, Array]:
        """Each part's whole predictor. A model with other effects adds their predictions."""
        return self.fixed_predictors(estimate, rows)
