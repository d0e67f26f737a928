"""A formula and its options, applied to a table: the part of a model that holds no estimate."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayeslong._messages import listing, nearest, plural, warn
from bayeslong._options import choose
from bayeslong._other_packages import keyword_remedy
from bayeslong._typing import Array, Frame
from bayeslong.core.keywords import explaining_keywords
from bayeslong.core.layout import Layout, Part, qualified
from bayeslong.core.priors import Priors
from bayeslong.core.scalar_prior import frozen
from bayeslong.design.aliasing import estimable_rows
from bayeslong.design.columns import Role
from bayeslong.design.expressions import Scope
from bayeslong.design.frames import Source
from bayeslong.design.interpretation import interpret, term_label
from bayeslong.design.matrix import Design
from bayeslong.design.response import Response
from bayeslong.design.schema import Schema, read_table
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, DataWarning, OptionError
from bayeslong.inference import cr2, kenward_roger
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.mean_function import MeanFunction


def _df_terms(estimate: Estimate) -> Any:
    """What gives each contrast its own degrees of freedom, by the estimate's ``df_method``."""
    return kenward_roger.df_terms(estimate) or cr2.BellMcCaffrey.of(estimate)


class Specification(ABC):
    """Reads a model's rows, fixes its designs, and saves and restores them.

    Its state is its formula and options, what it `learned` from the data, its designs and its
    table. Everything else must follow from those, lazily, since saving keeps nothing more, and
    ``save(data=False)`` not even the table.
    """

    response: Response
    #: The options of ``predict``, besides ``interval`` and ``alpha``.
    _predict_options: ClassVar[tuple[str, ...]] = ()
    #: How covariates give the mean, for ``means`` and ``slopes``.
    mean_function_class: ClassVar[type[MeanFunction]] = MeanFunction

    def __init_subclass__(cls) -> None:
        for name in vars(cls).keys() & {"__init__", "fit"}:
            setattr(cls, name, explaining_keywords(vars(cls)[name]))

    def __init__(
        self, formula: str, data: Frame, *, priors: Any, missing: str, **options: Any
    ) -> None:
        choose("missing", missing, ("drop", "raise"))
        source = Source(data)
        scope = Scope.of_caller(source.names)
        formula, options = interpret(formula, options, source, scope)
        self._begin(formula, options, priors, scope)
        roles = self.column_roles()
        texts = [value for value in options.values() if isinstance(value, str)]
        source.require(roles, " ".join([formula, *texts]))
        table, schema = read_table(source, roles, missing)
        self.scope.schema = schema
        self.learned["missing"] = table.dropped
        self._take(self._usable(table), schema)
        for part, design in self.designs.items():
            if design.aliasing is not None:
                where = "" if part == "mean" else f"In {part}: "
                warn(where + design.aliasing.warning, DataWarning)

    def _begin(self, formula: str, options: dict[str, Any], priors: Any, scope: Scope) -> None:
        self.formula, self.options, self.scope = formula, options, scope
        self.user_priors = frozen(priors) if isinstance(priors, Mapping) else priors
        self.designs: dict[str, Design] = {}
        self.matrices: dict[str, Array] = {}
        self.learned: dict[str, Any] = {"priors": {}}
        self.stored_table: Table | None = None
        self._configure()

    def _take(self, table: Table, schema: Schema) -> None:
        self.stored_table, self.schema = table, schema.with_levels(table)
        self.scope.schema = self.schema
        self.learned |= {"rows": len(table), "dropped": table.dropped}
        self._learn(table)
        self.scope.outside = {}
        if self.user_priors is not None:
            _ = self.priors  # so that an unknown term is refused at once

    # What a model states.

    @abstractmethod
    def _configure(self) -> None:
        """From `formula` and `options` alone, check them and set `response` and `designs`."""

    @abstractmethod
    def _learn(self, table: Table) -> None:
        """Check the rows, call `_learn_part` for each design, and note the rest in `learned`."""

    @property
    @abstractmethod
    def title(self) -> str:
        """The model's name in a summary."""

    @abstractmethod
    def rows_of(self, table: Table) -> Any:
        """What predicting and simulating need of any rows, such as their design matrices."""

    # What a model may restate.

    def column_roles(self) -> dict[str, Role]:
        """The columns that fitting reads."""
        return merge_roles(self.response.roles(), *(x.roles() for x in self.designs.values()))

    def needed_columns(self, **options: Any) -> list[str]:
        """The columns that ``predict(new, interval=..., **options)`` reads."""
        return [name for design in self.designs.values() for name in design.roles()]

    def _usable(self, table: Table) -> Table:
        """`table` without complete rows that carry no information."""
        return self.response.informative(table)

    def _other_priors(self) -> dict[str, str]:
        """The default priors, as text, of parameters outside `layout`; users may override them."""
        return {}

    def denominator_df(self, estimate: Estimate, contrasts: Array) -> tuple[float, float]:
        """The denominator df of the joint test of `contrasts`, and the factor that scales its F.

        `contrasts` has a row for each linear function, and a column for each parameter. Infinite
        df mean z or chi-square. An estimate for which the answer depends on the contrasts must
        name its method in ``extras["df_method"]``.
        """
        if estimate.df_method is None:
            return estimate.common_df, 1.0
        return _df_terms(estimate).denominator_df(contrasts)

    def row_df(self, estimate: Estimate, contrasts: Array) -> Array:
        """`denominator_df` of each row of `contrasts` alone."""
        if estimate.df_method is None:
            return np.full(len(contrasts), estimate.common_df)
        return _df_terms(estimate).row_df(contrasts)

    def small_sample_advice(self, estimate: Estimate) -> list[str]:
        """What to say if the tests of `estimate` reject too often; see `wald.z_test_advice`.

        Summaries, checks and marginal means all say it, so it must not need the fitted rows.
        By default it is what fitting left in ``extras["advice"]``.
        """
        return list(estimate.extras.get("advice", []))

    def facts(self) -> dict[str, str]:
        """The head of a summary."""
        dropped = self.learned["dropped"]
        rows = f"{self.learned['rows']:,}" + (f" ({dropped:,} dropped)" if dropped else "")
        return {"Formula": self.formula, "Rows": rows}

    def notes(self) -> list[str]:
        """What a summary says about the data. `learned["notes"]` holds a model's own."""
        missing = self.learned["missing"]
        causes = {"a missing value": missing, "no information": self.learned["dropped"] - missing}
        notes = [f"Dropped {plural(n, 'row')} with {cause}." for cause, n in causes.items() if n]
        notes += self.schema.notes()
        for part, design in self.designs.items():
            notes += [note if part == "mean" else f"In {part}: {note}" for note in design.notes]
        return notes + self.learned.get("notes", [])

    def modelled_responses(self) -> pd.Series:
        """The responses that the likelihood describes, under distinct labels."""
        return pd.Series(self.y, self.table.distinct_labels, name=self.response_label)

    @cached_property
    def y(self) -> Array:
        return self.response.values(self.table)

    @cached_property
    def layout(self) -> Layout:
        defaults = self.learned["priors"]
        return Layout([Part.of(name, self.designs[name], *defaults[name]) for name in defaults])

    @property
    def mean_function(self) -> MeanFunction:
        return self.mean_function_class(self)

    def terms(self) -> dict[str, list[str]]:
        return self.layout.terms

    def term_label(self, text: Any) -> Any:
        """The label of a term that is spelt as in a formula. One that is aliased is an error."""
        label = term_label(text, self.scope) if isinstance(text, str) else text
        for part, design in self.designs.items():
            if design.aliasing is not None:
                absent = [x for x in design.term_labels if x not in design.terms]
                if label in [qualified(part, x) for x in (*design.aliasing.aliased, *absent)]:
                    raise OptionError(f"{text!r} has no estimate. {design.aliasing.note}")
        return label

    @property
    def discrete(self) -> bool:
        return self.response.support.discrete

    @property
    def response_label(self) -> str:
        return self.response.label

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.learned["rows"]

    # What follows from it.

    @property
    def table(self) -> Table:
        if self.stored_table is None:
            raise DataError(
                "This needs the fitted rows, but the file was saved with data=False. "
                "Its estimates, summary and predictions for new data still work."
            )
        return self.stored_table

    @cached_property
    def rows(self) -> Any:
        """`rows_of` of the fitted table."""
        return self.rows_of(self.table)

    def _learn_part(
        self, name: str, table: Table, level: Any, scale: float, **options: Any
    ) -> None:
        """Fix a design's columns, and centre its default prior on a predictor equal to `level`."""
        design = self.designs[name]
        matrix = self.matrices[name] = design.learn(table, **options)
        centre = np.zeros(len(design.names))
        free = design.free
        totals = (
            np.broadcast_to(level, len(table)) @ matrix if np.ndim(level) else level * matrix.sum(0)
        )
        centre[free] = (totals @ design.transform)[free] / len(table)
        self.learned["priors"][name] = [centre, float(scale)]

    def matrix(self, name: str, table: Table) -> Array:
        """A design's matrix for `table`, on the user's scale. That of the fitted rows is kept."""
        if table is not self.stored_table:
            return self.designs[name].matrix(table)
        if name not in self.matrices:
            self.matrices[name] = self.designs[name].matrix(table)
        return self.matrices[name]

    def spline_basis(self, label: str, x: Any) -> tuple[pd.Index, Array]:
        part, block = self.layout.curves[label]
        return self.designs[part.name].curve(block, x)

    def _check_options(self, options: Mapping[str, Any]) -> None:
        known = ("interval", "alpha", *self._predict_options)
        for name in options.keys() - set(known):
            remedy = keyword_remedy(name, known, predicting=True) or nearest(name, known)
            raise OptionError(
                f"predict() has no option {name!r}.{remedy} Its options are {listing(known)}."
            )

    def new_rows(self, new: Frame | None, **options: Any) -> tuple[Table, Any]:
        self._check_options(options)
        if new is None:
            return self.table, self.rows
        table = self.schema.read(new, self.needed_columns(**options))
        designs = [self.designs[name] for name in self._predicted_parts(**options)]
        table = estimable_rows(table, designs)
        return table, self.rows_of(table)

    def _predicted_parts(self, **options: Any) -> list[str]:
        """The designs whose predictors ``predict(new, interval=..., **options)`` depends on."""
        kind = options.get("kind", "response")
        if kind in self.designs:
            return [kind]
        parts = ["mean", "index", *["zero"] * (kind in ("response", "count"))]
        if options.get("interval") == "prediction":
            parts = list(self.designs)
        # The rows of a correlation's design are pairs of visits.
        return [name for name in parts if name in self.designs and name != "correlation"]

    @cached_property
    def priors(self) -> Priors:
        return Priors(self.user_priors, self.layout, self._other_priors())

    @property
    def fit_priors(self) -> Priors | None:
        return None if self.user_priors is None else self.priors

    def rebuilt(self, formula: str | None = None, **options: Any) -> Self:
        """This kind of model on exactly these rows, with other terms of the same columns."""
        scope = Scope(self.scope.columns, dict(self.scope.own), schema=self.schema)
        priors = options.pop("priors", self.user_priors)
        formula, missing = formula or self.formula, self.learned["missing"]
        return self.on_table(formula, self.options | options, priors, scope, self.table, missing)

    @classmethod
    def on_table(
        cls,
        formula: str,
        options: dict[str, Any],
        priors: Any,
        scope: Scope,
        table: Table,
        missing: int = 0,
    ) -> Self:
        """A model of rows that were read by ``scope.schema``, of which `missing` were dropped."""
        model, schema = object.__new__(cls), scope.schema
        model._begin(formula, options, priors, scope)
        model.learned["missing"] = missing
        model._take(table, schema)
        return model

    def saved_state(self, data: bool) -> dict[str, Any]:
        """Everything from which `from_saved_state` rebuilds the model."""
        learned = self.learned
        if not data and self.stored_table is not None:
            learned = learned | {"covariates": self.mean_function.saved_covariates()}
        return {
            "formula": self.formula,
            "options": self.options,
            "priors": self.user_priors,
            "columns": self.scope.columns,
            "own": self.scope.own,
            "schema": self.schema.columns,
            "designs": {name: design.state() for name, design in self.designs.items()},
            "response": self.response.state(),
            "learned": learned,
            "table": self.table if data else None,
        }

    @classmethod
    def from_saved_state(cls, state: Mapping[str, Any]) -> Self:
        model = object.__new__(cls)
        scope = Scope(state["columns"], state["own"])
        model._begin(state["formula"], state["options"], state["priors"], scope)
        model.stored_table, model.schema = state["table"], Schema(state["schema"], state["table"])
        scope.schema = model.schema
        model.learned = state["learned"]
        model.response.restore(state["response"])
        for name, design in model.designs.items():
            design.restore(state["designs"][name])
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the state, and no cache: linked functions and graphs are quick to make again."""
        response = {"y": self.y} if "y" in vars(self) else None
        return (
            type(self).from_saved_state,
            (self.saved_state(self.stored_table is not None),),
            response,
        )

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __repr__(self) -> str:
        use = "sample() and laplace()" if self.user_priors is None else "fit() and sample()"
        facts, priors = self.facts(), self.priors.lines()
        width = max(map(len, [*facts, *priors]))
        lines = [self.title, *(f"  {key:<{width}}  {value}" for key, value in facts.items())]
        lines.append(f"Priors for {use}; normal defaults are joint, and shown by their margins")
        return "\n".join([*lines, *(f"  {key:<{width}}  {text}" for key, text in priors.items())])
