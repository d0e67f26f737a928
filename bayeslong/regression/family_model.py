"""What the models with a family share, GEE among them: their options, rows and priors' scales."""

import copy
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayeslong._messages import show
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Frame
from bayeslong.core.layout import Layout, Part
from bayeslong.core.model import Model
from bayeslong.core.nesting import Nesting
from bayeslong.design.absorbed import AbsorbedDesign
from bayeslong.design.categories import CategoryResponse, OrdinalResponse, TableByCategory
from bayeslong.design.censoring import CensoredResponse
from bayeslong.design.expressions import Expression
from bayeslong.design.formula import Formula, parse_formula
from bayeslong.design.matrix import Design
from bayeslong.design.response import Response
from bayeslong.design.table import Table
from bayeslong.engine.pointwise import matrix_blocks
from bayeslong.errors import DataError, FormulaError, OptionError
from bayeslong.families.catalogue import overdispersed
from bayeslong.families.choice import chosen_likelihood
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.predictor import LinearPredictor
from bayeslong.regression.categories import baseline_part, threshold_part
from bayeslong.regression.mean_function import FamilyMean
from bayeslong.regression.nesting import FamilyNesting

#: A large standard deviation of a probability, which sets priors under the identity link.
_PROPORTION_SD = 0.4
_FRACTIONAL = (
    "The weights are not whole numbers, but count as frequencies: the standard errors depend on "
    "their sum. They are neither precision nor sampling weights."
)
#: With this many cells, a second copy of a design matrix takes long to allocate.
_MANY_CELLS = 2**22


@cache
def _constant_formula() -> Formula:
    """Most parts are constant, so their formula is parsed once."""
    return parse_formula("~ 1")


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
        designs, matrices = self.model.designs, self.matrices
        working = {name: (designs[name].transform.T @ x.T).T for name, x in matrices.items()}
        if isinstance(mean := designs["mean"], AbsorbedDesign):
            working["mean"] += matrices["threshold"] @ mean.shift
        return working

    def spare_memory(self) -> None:
        """Turn a model's large matrices into `working` where they lie, as soon as it is built.

        A fit needs only those. Whatever needs `matrices` has them built again.
        """
        model = self.model
        small = sum(x.size for x in model.matrices.values()) < _MANY_CELLS
        if small or "matrices" in vars(self) or model.categories is not None:
            return
        self.working = {name: model.matrices.pop(name) for name in model.likelihood.parts}
        for name, matrix in self.working.items():
            for rows in matrix_blocks(matrix):
                matrix[rows] = (model.designs[name].transform.T @ matrix[rows].T).T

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
    ``weights``, ``dispersion``, ``zero_inflation``, ``hurdle``, ``censored`` and ``nominal``.
    """

    nesting_class: ClassVar[type[Nesting]] = FamilyNesting
    mean_function_class = FamilyMean
    #: The extensions that the mean formula may use.
    _extensions: ClassVar[tuple[str, ...]] = ("s", "offset")
    #: Those that the formulas of the dispersion and of the zero part may use.
    _part_extensions: ClassVar[tuple[str, ...]] = ("s", "offset")
    #: The families that it takes besides `FAMILIES`.
    _further_families: ClassVar[tuple[str, ...]] = ()
    _predict_options: ClassVar[tuple[str, ...]] = ("kind",)

    def _configure(self) -> None:
        options, scope = self.options, self.scope
        dispersion = self._part_formula("dispersion", options.get("dispersion", "~ 1"))
        dispersed = any(
            (dispersion.codes, dispersion.smooths, dispersion.offsets, dispersion.groups)
        )
        self.likelihood = chosen_likelihood(options, self._further_families, dispersed=dispersed)
        family, parts = self.likelihood.family, self.likelihood.parts
        if dispersed and "dispersion" not in parts:
            wider = overdispersed(family)
            raise OptionError(
                f"family={family.name!r} has no dispersion, so dispersion="
                f"{options['dispersion']!r} cannot apply. "
                + (f"Use family={wider.name!r}." if wider else "Leave it out.")
            )
        self._formula = parse_formula(self.formula, response=True, allow=self._extensions)
        self._formulas = {"mean": self._formula}
        for part in parts[1:]:
            text = options.get(self.formula_option(part))
            self._formulas[part] = self._part_formula(part, "~ 1" if text is None else text)
        self.response = self._response(str(self._formula.response))
        offset = options.get("offset")
        offsets = {} if offset is None else {"mean": Expression.of_option("offset", offset, scope)}
        for part, formula in self._formulas.items():
            absorbed = family.ordered and part != "threshold"
            kind = AbsorbedDesign if absorbed else Design
            self.designs[part] = kind(formula, scope, offsets.get(part))

    def formula_option(self, part: str) -> str:
        """The argument that holds the formula of a part other than the mean."""
        if part == "zero":
            return "hurdle" if self.likelihood.hurdle else "zero_inflation"
        return "nominal" if part == "threshold" else part

    def _part_formula(self, part: str, text: Any) -> Formula:
        if isinstance(text, str) and text == "~ 1":
            return _constant_formula()
        allowed = () if part == "threshold" else self._part_extensions
        return parse_formula(text, option=self.formula_option(part), allow=allowed)

    def _response(self, code: str) -> Response:
        likelihood, options = self.likelihood, self.options
        given = code, self.scope, likelihood.support, options.get("trials"), options.get("weights")
        if likelihood.censored:
            return CensoredResponse(*given, censored=options["censored"])
        if likelihood.support.labelled:
            return (OrdinalResponse if likelihood.family.ordered else CategoryResponse)(*given)
        response = Response(*given)
        response.fractions = likelihood.family.quasi
        return response

    def _levels(self) -> tuple[float, float, float]:
        """A typical mean parameter, the prior scale of its predictor, and a typical dispersion."""
        family, link = self.likelihood.family, self.likelihood.link
        y, weights, support = self.y, self.rows.weights, family.support
        if self.likelihood.hurdle:
            self.response.require_positive(y)
            y, weights = y[y > 0], None if weights is None else weights[y > 0]
        mean = float(np.average(y, weights=weights))
        if support.discrete:  # half an event keeps the mean off the ends of its range
            count = len(y) if weights is None else weights.sum()
            trials = np.average(np.broadcast_to(self.rows.trials, y.shape), weights=weights)
            mean = (mean * count + support.low + 0.5) / (trials * count + 1.0)
        else:
            self.response.require_varied(y)
        variance = float(np.average((y - mean) ** 2, weights=weights))
        if support.is_real_line:
            self.response.require_mean(mean, link.name)
        sd = _PROPORTION_SD if support.has_trials else np.sqrt(variance + family.discrete)
        unit = sd if link.name == "identity" else 1.0
        if link.reciprocal:
            unit = float(link.apply(np.maximum(abs(mean), 1e-150)))
        return family.typical_mu(mean), 2.5 * unit, family.typical_dispersion(mean, variance)

    def _learn(self, table: Table) -> None:
        self.response.learn(table)
        if self.categories is None:
            self._learn_family(table)
        else:
            self._learn_logits(table)
        if (weights := self.rows.weights) is not None:
            self.learned["size"] = float(weights.sum())
            if (weights != np.round(weights)).any():
                self.learned["notes"] = [_FRACTIONAL]
        self.learned["notes"] = self.learned.get("notes", []) + self.response.notes(table)

    def _learn_family(self, table: Table) -> None:
        mean, scale, dispersion = self._levels()
        family = self.likelihood.family
        if family.limit is not None and self.single_trials:
            raise DataError(
                "Every row has one trial, and a single trial cannot be over-dispersed, so the "
                f"{family.noun}'s dispersion cannot be estimated. Give trials=, or use "
                f"family={family.limit.name!r}."
            )
        levels = {
            "mean": (self.likelihood.link.apply(np.asarray(mean)), scale),
            "dispersion": (np.log(dispersion), 2.0 if self.discrete else 3.0),
            "shape": (family.shape.typical if family.shape else 0.0, 1.5),
            "zero": (0.0 if self.likelihood.hurdle else -1.0, 2.5),
        }
        for name in self.likelihood.parts:
            level, prior_scale = levels[name]
            self._learn_part(name, table, level - self.rows.offsets[name], prior_scale)

    def _learn_logits(self, table: Table) -> None:
        """The priors of a categorical response are centred where every logit is zero."""
        parts, offset = self.likelihood.parts, self.rows.offsets["mean"]
        if "threshold" not in parts:
            self._learn_part("mean", table, -offset, 2.5)
            if not self.designs["mean"].names:
                raise FormulaError("A multinomial model needs an intercept or a term. Add one.")
            return
        self._learn_part("threshold", table, np.mean(offset), 2.5)
        if "Intercept" not in self.designs["threshold"].names:
            raise FormulaError("The intercept of nominal= is the thresholds, so do not remove it.")
        self._learn_part("mean", table, 0.0, 2.5, others=self.matrices["threshold"])
        if "dispersion" in parts:
            self._learn_part("dispersion", table, 0.0, 1.0)
        self.learned["priors"] = {name: self.learned["priors"][name] for name in parts}

    @property
    def categories(self) -> list[Any] | None:
        """The labels of a response that is a category, in order."""
        response = self.response
        return response.categories if isinstance(response, CategoryResponse) else None

    @cached_property
    def layout(self) -> Layout:
        defaults, categories = self.learned["priors"], self.categories or []
        parts = {name: Part.of(name, self.designs[name], *defaults[name]) for name in defaults}
        if isinstance(mean := self.designs["mean"], AbsorbedDesign):
            parts["threshold"] = threshold_part(parts["threshold"], categories, mean.shift)
        elif categories:
            parts["mean"] = baseline_part(parts["mean"], categories)
        return Layout(list(parts.values()))

    def spline_basis(self, label: str, x: Any) -> tuple[pd.Index, Array]:
        part, block = self.layout.curves[label]
        design = self.designs[part.name]  # whose blocks a wide part repeats for each logit
        position = [other.label for other in part.blocks].index(block.label)
        return design.curve(design.blocks[position % len(design.blocks)], x)

    @cached_property
    def _other_data(self) -> dict[str, Any]:
        return self.response.other_data(self.table)

    @property
    def data(self) -> dict[str, Any]:
        """What the likelihood takes of the fitted rows, besides their predictors."""
        return {"y": self.y, "trials": self.rows.trials, **self._other_data}

    def with_response(self, y: Array) -> Self:
        twin = super().with_response(y)
        twin.y, twin._other_data = self.response.recorded(y, self.table)
        return twin

    @property
    def observations(self) -> float:
        """The number of observations: the rows, each counted as often as its weight says."""
        return self.learned.get("size", self.nobs)

    @property
    def single_trials(self) -> bool:
        """Whether each response is the outcome of one trial."""
        return self.likelihood.family.support.has_trials and bool(np.all(self.rows.trials == 1))

    def rows_of(self, table: Table) -> FamilyRows:
        # The model keeps its rows. Were they to point back at it, the matrices of a discarded fit
        # would stay in memory until Python next looked for cycles.
        return FamilyRows(copy.copy(self), table)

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
        if self.categories is None:
            return super().new_rows(new, **options)
        if options.get("interval") == "prediction":
            raise OptionError(
                "The probabilities of the categories are the prediction of a new response. Use "
                "interval='confidence' for their intervals, or simulate()."
            )
        table, rows = super().new_rows(new, **options)
        labels = pd.Index(self.categories, name=self.response_label)
        if kind == "link" and "mean" in self.likelihood.wide:
            return TableByCategory.of(table, labels[1:]), rows
        return table if kind in ("link", "dispersion") else TableByCategory.of(table, labels), rows

    def as_predicted(self, responses: Array, rows: Any, **options: Any) -> Array:
        return responses if options.get("kind") == "count" else responses / rows.trials

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        support = self.likelihood.support
        if support.labelled:
            return 0.0, 1.0
        if self.likelihood.link.name == "identity":
            return -np.inf, np.inf
        return max(support.low, 0.0), support.high

    def require_distribution(self, what: str) -> None:
        """Refuse something that needs more than the mean and variance of a quasi-likelihood."""
        if (family := self.likelihood.family).quasi:
            wider = "beta_binomial" if family.support.has_trials else "nbinom1"
            raise OptionError(
                f"{what} needs a distribution, but family={family.name!r} states only a mean and "
                f"a variance. Use family={wider!r}, which models over-dispersion."
            )

    def unweighted(self, purpose: str) -> Self:
        """This model with each row repeated as its weight says, as simulating for `purpose` needs.

        It has the same columns, so it shares this model's estimates.
        """
        self.require_distribution(purpose)
        weights, table = self.rows.weights, self.table
        self.response.recorded(self.y, table)  # so that censoring which cannot be copied is refused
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
        values, predictor = self.layout.split(estimate.finite), self.likelihood.predictor
        return {
            name: predictor(name, matrix, values[name], rows.offsets[name])
            for name, matrix in rows.matrices.items()
        }

    def linear_predictor(
        self, estimate: Estimate, rows: Any, part: str = "mean"
    ) -> LinearPredictor:
        if part not in self.likelihood.wide:
            return super().linear_predictor(estimate, rows, part)
        matrix, where = rows.matrices[part], self.layout.slices[part]
        value = self.likelihood.predictor(part, matrix, estimate.finite[where], rows.offsets[part])
        jacobian = np.zeros((*value.shape, len(estimate.names)))
        jacobian[..., where] = np.kron(np.eye(value.shape[1])[None], matrix[:, None])
        return LinearPredictor(value, jacobian)

    def predictors(self, estimate: Estimate, rows: Any) -> dict[str, Array]:
        """Each part's whole predictor. A model with other effects adds their predictions."""
        return self.fixed_predictors(estimate, rows)
