"""A formula and its options, applied to a table: the part of a model that holds no estimate."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayeslong._checks import choose, listing, nearest, plural
from bayeslong._typing import Array, Frame
from bayeslong.core.layout import Layout, Part
from bayeslong.core.priors import Priors
from bayeslong.design.columns import Role
from bayeslong.design.expressions import Scope
from bayeslong.design.formula import expand_dot
from bayeslong.design.frames import Source
from bayeslong.design.matrix import Design
from bayeslong.design.response import Response
from bayeslong.design.table import Schema, Table, describe, merge_roles, read_table
from bayeslong.errors import DataError, OptionError


class Specification(ABC):
    """Reads a model's rows, fixes its designs, and saves and restores them.

    Its state is its formula and options, what it `_learned` from the data, its designs and its
    table. Everything else must follow from those, lazily, since saving keeps nothing more, and
    ``save(data=False)`` not even the table.
    """

    _response: Response
    #: The options of ``predict``, besides ``interval`` and ``alpha``.
    _predict_options: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, formula: str, data: Frame, *, priors: Any, missing: str, **options: Any
    ) -> None:
        choose("missing", missing, ("drop", "raise"))
        source = Source(data)
        taken = [value for value in options.values() if isinstance(value, str)]
        formula = expand_dot(formula, source.columns, taken)
        self._begin(formula, options, priors, Scope.of_caller(source.names))
        roles = self._roles()
        source.require(roles, " ".join([formula, *taken]))
        table, schema = read_table(source, roles, missing)
        self._learned["missing"] = table.dropped
        self._take(self._usable(table), schema)

    def _begin(self, formula: str, options: dict[str, Any], priors: Any, scope: Scope) -> None:
        self.formula, self._options, self._scope = formula, options, scope
        self._given_priors = dict(priors) if isinstance(priors, Mapping) else priors
        self._designs: dict[str, Design] = {}
        self._matrices: dict[str, Array] = {}
        self._learned: dict[str, Any] = {"priors": {}}
        self._kept: Table | None = None
        self._configure()

    def _take(self, table: Table, schema: Schema) -> None:
        self._kept, self._schema = table, describe(table, schema)
        self._learned |= {"rows": len(table), "dropped": table.dropped}
        self._learn(table)
        self._scope.outside = {}
        if self._given_priors is not None:
            _ = self._priors  # so that an unknown term is refused at once

    # What a model states.

    @abstractmethod
    def _configure(self) -> None:
        """From `formula` and `_options` alone, check them and set `_response` and `_designs`."""

    @abstractmethod
    def _learn(self, table: Table) -> None:
        """Check the rows, call `_learn_part` for each design, and note the rest in `_learned`."""

    @property
    @abstractmethod
    def _title(self) -> str:
        """The model's name in a summary."""

    @abstractmethod
    def _rows(self, table: Table) -> Any:
        """What `_predict` and `_simulate` need of any rows, such as their design matrices."""

    # What a model may restate.

    def _roles(self) -> dict[str, Role]:
        """The columns that fitting reads."""
        return merge_roles(self._response.roles(), *(x.roles() for x in self._designs.values()))

    def _needs(self, **options: Any) -> list[str]:
        """The columns that ``predict(new, interval=..., **options)`` reads."""
        return [name for design in self._designs.values() for name in design.roles()]

    def _usable(self, table: Table) -> Table:
        """`table` without complete rows that carry no information."""
        return self._response.informative(table)

    def _other_priors(self) -> dict[str, str]:
        """The default priors, as text, of parameters outside `_layout`; users may override them."""
        return {}

    def _facts(self) -> dict[str, str]:
        """The head of a summary."""
        dropped = self._learned["dropped"]
        rows = f"{self._learned['rows']:,}" + (f" ({dropped:,} dropped)" if dropped else "")
        return {"Formula": self.formula, "Rows": rows}

    def _notes(self) -> list[str]:
        """What a summary says about the data. `_learned["notes"]` holds a model's own."""
        missing = self._learned["missing"]
        causes = {"a missing value": missing, "no information": self._learned["dropped"] - missing}
        notes = [f"Dropped {plural(n, 'row')} with {cause}." for cause, n in causes.items() if n]
        for name, entry in self._schema.columns.items():
            if entry["kind"] in ("dates", "durations"):
                since = " since the earliest date" if entry["kind"] == "dates" else ""
                notes.append(f"{name!r} holds {entry['kind']}, counted in days{since}.")
        for part, design in self._designs.items():
            notes += [note if part == "mean" else f"In {part}: {note}" for note in design.notes]
        return notes + self._learned.get("notes", [])

    def _modelled(self) -> pd.Series:
        """The responses that the likelihood describes, under distinct labels."""
        return pd.Series(self._y, self._table.distinct_labels, name=self._response_label)

    @cached_property
    def _y(self) -> Array:
        return self._response.values(self._table)

    @cached_property
    def _layout(self) -> Layout:
        found = self._learned["priors"]
        return Layout([Part.of(name, self._designs[name], *found[name]) for name in found])

    def _terms(self) -> dict[str, list[str]]:
        return self._layout.terms

    @property
    def _discrete(self) -> bool:
        return self._response.support in ("count", "successes")

    @property
    def _response_label(self) -> str:
        return self._response.label

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._learned["rows"]

    # What follows from it.

    @property
    def _table(self) -> Table:
        if self._kept is None:
            raise DataError(
                "This needs the fitted rows, but the file was saved with data=False. "
                "Its estimates, summary and predictions for new data still work."
            )
        return self._kept

    @cached_property
    def _data(self) -> Any:
        """`_rows` of the fitted table."""
        return self._rows(self._table)

    def _learn_part(
        self, name: str, table: Table, level: Any, scale: float, **options: Any
    ) -> None:
        """Fix a design's columns, and centre its default prior on a predictor equal to `level`."""
        design = self._designs[name]
        matrix = self._matrices[name] = design.learn(table, **options)
        centre = np.zeros(len(design.names))
        free = design.free
        totals = (
            np.broadcast_to(level, len(table)) @ matrix if np.ndim(level) else level * matrix.sum(0)
        )
        centre[free] = (totals @ design.transform)[free] / len(table)
        self._learned["priors"][name] = [centre, float(scale)]

    def _matrix(self, name: str, table: Table) -> Array:
        """A design's matrix for `table`, on the user's scale. That of the fitted rows is kept."""
        if table is not self._kept:
            return self._designs[name].matrix(table)
        if name not in self._matrices:
            self._matrices[name] = self._designs[name].matrix(table)
        return self._matrices[name]

    def _spline(self, label: str, x: Array | None) -> tuple[pd.Index, Array]:
        part, block = self._layout.curves[label]
        return self._designs[part.name].curve(block, x)

    def _check_options(self, options: Mapping[str, Any]) -> None:
        known = ("interval", "alpha", *self._predict_options)
        for name in options.keys() - set(known):
            raise OptionError(
                f"predict() has no option {name!r}.{nearest(name, known)} Its options are "
                f"{listing(known)}."
            )

    def _new_rows(self, new: Frame | None, **options: Any) -> tuple[Table, Any]:
        self._check_options(options)
        if new is None:
            return self._table, self._data
        table = self._schema.read(new, self._needs(**options))
        return table, self._rows(table)

    @cached_property
    def _priors(self) -> Priors:
        return Priors(self._given_priors, self._layout, self._other_priors())

    @property
    def _fit_priors(self) -> Priors | None:
        return None if self._given_priors is None else self._priors

    def _rebuilt(self, formula: str | None = None, **options: Any) -> Self:
        """This kind of model on exactly these rows, with other terms of the same columns."""
        twin = object.__new__(type(self))
        scope = Scope(self._scope.columns, dict(self._scope.own))
        priors = options.pop("priors", self._given_priors)
        twin._begin(formula or self.formula, self._options | options, priors, scope)
        twin._learned["missing"] = self._learned["missing"]
        twin._take(self._table, self._schema)
        return twin

    def _state(self, data: bool) -> dict[str, Any]:
        """Everything from which `_restored` rebuilds the model."""
        return {
            "formula": self.formula,
            "options": self._options,
            "priors": self._given_priors,
            "columns": self._scope.columns,
            "own": self._scope.own,
            "schema": self._schema.columns,
            "designs": {name: design.state() for name, design in self._designs.items()},
            "response": self._response.state(),
            "learned": self._learned,
            "table": self._table if data else None,
        }

    @classmethod
    def _restored(cls, state: Mapping[str, Any]) -> Self:
        model = object.__new__(cls)
        scope = Scope(state["columns"], state["own"])
        model._begin(state["formula"], state["options"], state["priors"], scope)
        model._kept, model._schema = state["table"], Schema(state["schema"])
        model._learned = state["learned"]
        model._response.restore(state["response"])
        for name, design in model._designs.items():
            design.restore(state["designs"][name])
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the state, and no cache: linked functions and graphs are quick to make again."""
        response = {"_y": self._y} if "_y" in vars(self) else None
        return type(self)._restored, (self._state(self._kept is not None),), response

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __repr__(self) -> str:
        use = "sample() and laplace()" if self._given_priors is None else "fit() and sample()"
        facts, priors = self._facts(), self._priors.lines()
        width = max(map(len, [*facts, *priors]))
        lines = [self._title, *(f"  {key:<{width}}  {value}" for key, value in facts.items())]
        lines.append(f"Priors for {use}; normal defaults are joint, and shown by their margins")
        return "\n".join([*lines, *(f"  {key:<{width}}  {text}" for key, text in priors.items())])
