"""What a model states for `bayeslong.anova` and `bayeslong.select`, and the defaults."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from bayeslong._typing import Array
from bayeslong.core.embedding import (
    Embedding,
    PartColumns,
    RowOrder,
    Subspace,
    not_nested,
    spanned_subspace,
)
from bayeslong.engine.newton import Evaluation, restricted
from bayeslong.errors import DataError, OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.results.comparison import same_values
from bayeslong.results.fit import LikelihoodFit

if TYPE_CHECKING:
    from bayeslong.core.model import Model

M = TypeVar("M", bound="Model")


class PolynomialVariable(NamedTuple):
    """The variable in which a part is a polynomial, its values, and the usual highest degree."""

    name: str
    values: Array
    highest_degree: int


class SCADProblem(Protocol):
    """A full model at its unpenalised `estimate`, as `bayeslong.select.scad` needs it.

    Points are in working coordinates, and `dropped` holds positions among the coefficients.
    """

    @property
    def estimate(self) -> Estimate: ...
    @property
    def title(self) -> str:
        """What is penalised, as in "SCAD-penalised GEE"."""

    @property
    def point(self) -> Array:
        """The unpenalised estimate."""

    @property
    def root(self) -> Array:
        """A root of the robust covariance of `point`."""

    @property
    def has_value(self) -> bool:
        """False if `objective` has only a gradient, as estimating equations do."""

    def objective(self, point: Array) -> Evaluation:
        """What is maximised, before the penalty."""

    def statistic(self, dropped: list[int]) -> float:
        """The chi-square statistic of the hypothesis that the `dropped` coefficients are zero."""

    def refit(self, dropped: list[int], start: Array) -> Array:
        """The unpenalised coefficients under that hypothesis, from a point that satisfies it."""


class Nesting(Generic[M]):
    """Which models lie within `model`, which tests apply to it, and what caveats they carry.

    A model names its own subclass as ``nesting_class``, and ``model.nesting`` is an instance. The
    defaults suit a likelihood whose parts are linear predictors. Of two models that are compared,
    it is always the larger that is asked.
    """

    #: The names of other model classes that can be special cases of this one.
    special_cases: ClassVar[tuple[str, ...]] = ()
    #: Whether its likelihood ratio is the larger fit's own ``test``, which needs no second fit.
    ratio_from_larger_fit: ClassVar[bool] = False
    #: Whether `wald_covariance` takes ``information="observed"``.
    has_observed_information: ClassVar[bool] = False
    #: The arguments of ``fit()`` that give maximum likelihood, if that is not its default.
    likelihood_options: ClassVar[Mapping[str, Any]] = {}
    #: Whether a bootstrap test must repeat the whole search of ``fit()`` for each replicate,
    #: because the statistic of the data gains from a choice among several maxima.
    refits_afresh: ClassVar[bool] = False
    #: The option that holds a part's formula, where their names differ.
    formula_options: ClassVar[Mapping[str, str]] = {}

    def __init__(self, model: M) -> None:
        self.model = model

    # Which models it contains.

    def embedding(self, smaller: Any) -> Embedding:
        """How the model `smaller` lies within this one. If it does not, `not_nested` is raised."""
        smaller_class, larger_class = type(smaller).__name__, type(self.model).__name__
        if smaller_class not in (larger_class, *self.special_cases):
            raise not_nested(f"a {smaller_class} is no special case of a {larger_class}")
        order = self._row_order(smaller)
        added_parts = self._added_parts(smaller, order)
        subspaces = self._subspaces(smaller, order)
        variances, covariances = self._added_variances(smaller, order)
        adds_terms = any(x.added.size for x in subspaces.values())
        return Embedding(
            subspaces, added_parts, variances, covariances, order, adds_terms=adds_terms
        )

    def columns(self) -> dict[str, PartColumns]:
        """The working design matrix and the offset of each part."""
        model, table = self.model, self.model.table
        designs = {part: model.designs[part] for part in model.layout.parts}
        return {
            part: PartColumns(model.matrix(part, table) @ design.transform, design.offset(table))
            for part, design in designs.items()
        }

    def _row_order(self, smaller: Any) -> RowOrder:
        """The index that puts the rows of `smaller` in the order of this model's."""
        larger = self.model
        labels, wanted = smaller.table.index, larger.table.index
        if not labels.equals(wanted) and labels.is_unique and wanted.is_unique:
            order = labels.get_indexer(wanted)
            if (order >= 0).all() and same_values(smaller.y[order], larger.y):
                return order
        if same_values(smaller.y, larger.y):
            return slice(None)
        raise DataError(
            "The two models have the same responses in another order, under labels that do not "
            "match, so their rows cannot be paired. Fit both to the same frame."
        )

    def _subspaces(self, smaller: Any, order: RowOrder) -> dict[str, Subspace]:
        """Where the coefficients of `smaller` lie among this model's, part by part."""
        columns, designs = self.columns(), self.model.designs
        return {
            part: spanned_subspace(part, x, columns[part], smaller.designs[part], designs[part])
            for part, x in self._paired_columns(smaller, order).items()
        }

    def _paired_columns(self, smaller: Any, order: RowOrder) -> dict[str, PartColumns]:
        """The `columns` of `smaller`, row for row with this model's."""
        return {part: x.reordered(order) for part, x in smaller.nesting.columns().items()}

    def _added_parts(self, smaller: Any, order: RowOrder) -> list[str]:
        """The parts that `smaller` lacks. Its distribution must be a special case of this one's."""
        return []

    def _added_variances(self, smaller: Any, order: RowOrder) -> tuple[int, int]:
        """The numbers of variances and of covariances that `smaller` lacks."""
        return 0, 0

    # Which tests apply, and what they need.

    @property
    def has_likelihood(self) -> bool:
        return issubclass(self.model.fit_class, LikelihoodFit)

    @property
    def independent_rows(self) -> bool:
        """Whether its rows are independent draws, whose expected information `gof.score` can sum.

        Its score test then takes that, in place of `null_evaluation`.
        """
        return False

    @property
    def tests(self) -> tuple[str, ...]:
        """Those of "score", "lr", "wald" and "f" that apply; selection's default is the first."""
        return ("score", "lr", "wald") if self.has_likelihood else ("wald",)

    def is_robust(self, options: Mapping[str, Any]) -> bool:
        """Whether these arguments of ``fit()`` ask for errors that do not trust the likelihood."""
        return options.get("cov_type") in ("robust", "cluster", "cr2")

    def fixed_parts(self, null_fit: Any, embedding: Embedding) -> list[str]:
        """The parts that a score test holds at their null estimates, as if they were known."""
        return []

    def null_evaluation(self, null_fit: Any, point: Array, directions: Array) -> Evaluation:
        """The score and information along `directions` from `point`, the null estimate."""
        return restricted(self.model.objective(), point, directions)(np.zeros(directions.shape[1]))

    def wald_covariance(
        self, estimate: Estimate, information: str | None
    ) -> tuple[Array, float | None]:
        """A root of the covariance of the working coefficients, and its degrees of freedom.

        With None for those, the statistic is referred to chi-square, and otherwise to F.
        """
        layout = self.model.layout
        return layout.working(estimate.root[: len(layout.names)]), estimate.df_resid

    def f_statistic(self, fit: Any, ratio: float) -> tuple[float, float]:
        """F times its numerator df, and its denominator df, given the likelihood `ratio`."""
        raise OptionError(f"{type(self.model).__name__} has no F test.")

    def ratio_doubts(
        self, null_estimate: Estimate, estimate: Estimate, statistic: float, df: float
    ) -> list[str]:
        """Sentences that warn against this likelihood-ratio test."""
        return []

    # What selection can search, and by which criteria.

    @property
    def criteria(self) -> tuple[str, ...]:
        """The information criteria that rank its fits."""
        return ("aic", "bic") if self.has_likelihood else ()

    def measures(self, fit: Any) -> dict[str, float]:
        """A fit's row in a ranking: its ``df`` and each of the `criteria`, at least."""
        return {"df": fit.edf, "llf": fit.llf, "aic": fit.aic, "bic": fit.bic}

    def polynomials(self) -> dict[str, PolynomialVariable]:
        """The parts whose degrees `bayeslong.select.degrees` searches."""
        raise OptionError(
            f"degrees searches the polynomials of a JointModel, not of a "
            f"{type(self.model).__name__}. Use bl.select.subsets, or compare fits with bl.compare."
        )

    def degree_measures(self, fit: Any) -> dict[str, float]:
        """`measures` for that search, which can also rank by ``bic_subject``."""
        return self.measures(fit)

    def scad_problem(self, method: str | None) -> SCADProblem:
        """What `bayeslong.select.scad` penalises, by `method` or else by the model's own."""
        raise OptionError(
            f"scad takes a GEE or an EmpiricalLikelihood, not a {type(self.model).__name__}. For "
            "that, use bl.select.forward, backward, stepwise or subsets."
        )
