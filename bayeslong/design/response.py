"""The left side of a formula, with its trials and weights, checked against what a family allows."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, show, warn
from bayeslong._typing import Array, Mask
from bayeslong.design.columns import Role
from bayeslong.design.events import (
    doubt_about_event,
    event_last,
    event_last_in_version_1,
    event_note,
)
from bayeslong.design.expressions import Expression, Scope
from bayeslong.design.names import parse
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, DataWarning, OptionError
from bayeslong.families.support import REAL, Support

#: Relative to their size, values this close to a whole number, or to each other, differ from it
#: by floating-point error alone.
_WHOLE_TOLERANCE, _CONSTANT_TOLERANCE = 1e-12, 1e-13
#: Weights whose sum is this close to 1 were normalised, and perhaps rounded afterwards.
_NORMALISED_TOLERANCE = 0.02


def _refuse(bad: Mask, label: str, values: Array, table: Table, rule: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise DataError(f"{label!r} is {values[row]:.12g} in {table.row(row)}, but {rule}")


def _is_fraction(values: Array) -> Mask:
    rounded = np.round(values)
    return np.abs(values - rounded) > _WHOLE_TOLERANCE * np.maximum(rounded, 1.0)


def _whole(values: Array, label: str, table: Table, what: str, remedy: str) -> Array:
    """`values`, which may differ from whole numbers by floating-point error alone."""
    rounded, bad = np.round(values), values < 0
    if not np.array_equal(values, rounded):
        bad |= _is_fraction(values)
    _refuse(bad, label, values, table, f"{what} must be whole numbers, 0 or more. {remedy}")
    return rounded


def _check_total_weight(label: str, total: float) -> None:
    if total <= 1 + _NORMALISED_TOLERANCE:
        warn(
            f"The weights {label!r} sum to {total:.3g}, but a weight counts observations, so the "
            "whole table counts as at most one and its standard errors mean nothing. Divide the "
            "weights by their mean.",
            DataWarning,
        )


class Response:
    """Reads ``y``, ``trials`` and ``weights`` from a table.

    Parameters
    ----------
    code
        The aliased left side. For a response with trials it may be ``cbind(successes, failures)``.
    support
        The values that the response can take.

    Attributes
    ----------
    fractions
        Whether counts and successes may be fractions, as they may where only moments are modelled.
    frequencies
        Whether the weights count observations. If not, only their ratios matter.
    """

    fractions = False
    frequencies = True

    def __init__(
        self,
        code: str,
        scope: Scope,
        support: Support = REAL,
        trials: Any = None,
        weights: Any = None,
    ) -> None:
        self.support = support
        self._trials = None if trials is None else Expression.of_option("trials", trials, scope)
        self._weights = None if weights is None else Expression.of_option("weights", weights, scope)
        tree = parse(code)
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "cbind" and len(tree.args) == 2:
            if trials is not None:
                raise OptionError("Give either cbind(successes, failures) or trials=, not both.")
            code, failures = (ast.unparse(argument) for argument in tree.args)
            self._trials = Expression(f"({code}) + ({failures})", scope)
        if self._trials is not None and not support.has_trials:
            raise OptionError(
                "trials applies only to family='binomial' or 'beta_binomial'. For an exposure, "
                "use offset='log(exposure)'."
            )
        self.expression = Expression(code, scope)
        self.label = self.expression.label

    def _expressions(self) -> list[Expression]:
        return [x for x in (self.expression, self._trials, self._weights) if x is not None]

    def state(self) -> list[dict[str, Any]]:
        """What its transforms have learnt, such as the centre of ``scale(y)``."""
        return [expression.state for expression in self._expressions()]

    def restore(self, state: list[dict[str, Any]]) -> None:
        """Take up a `state`."""
        for expression, learnt in zip(self._expressions(), state, strict=True):
            expression.state = learnt

    @property
    def has_trials(self) -> bool:
        return self._trials is not None

    def trial_roles(self) -> dict[str, Role]:
        """The columns that `trials` reads."""
        return self._trials.roles() if self._trials else {}

    def weight_roles(self) -> dict[str, Role]:
        """The columns that `weights` reads."""
        return self._weights.roles() if self._weights else {}

    def roles(self) -> dict[str, Role]:
        """All the columns that it reads."""
        labels = self.support.has_trials and self._trials is None
        own = self.expression.roles("response" if labels else "number")
        return merge_roles(own, self.trial_roles(), self.weight_roles())

    def learn(self, table: Table) -> None:
        """Check the fitted rows, and keep what must be known of them later."""

    def other_data(self, table: Table) -> dict[str, Any]:
        """What a density needs to know of the responses, besides their values and trials."""
        return {}

    def recorded(self, y: Array, table: Table) -> tuple[Array, dict[str, Any]]:
        """Simulated responses for `table` as they would be recorded, with their `other_data`."""
        return y, self.other_data(table)

    def as_labels(self, y: Array, table: Table) -> Any:
        """The labels that `y` stands for, or None if the response is a number."""
        labels = self.labels(table)
        return (
            None if labels is None else pd.Categorical.from_codes(y.astype(int), pd.Index(labels))
        )

    def trials(self, table: Table) -> Array | float:
        if self._trials is None:
            return 1.0
        values, label = self._trials.numbers(table), self._trials.label
        return _whole(values, label, table, "numbers of trials", "Correct the column.")

    def weights(self, table: Table) -> Array | None:
        """How many times each row counts, or None if each counts once."""
        if self._weights is None:
            return None
        values = self._weights.numbers(table)
        rule = "weights must be 0 or more. Correct the column."
        _refuse(values < 0, self._weights.label, values, table, rule)
        return values

    def informative(self, table: Table) -> Table:
        """`table` without rows of no trials or no weight."""
        if self._trials is None and self._weights is None:
            return table
        if self._trials is not None:
            self.values(table)  # successes in no trials are an error, not a row to drop
        weights = self.weights(table)
        counted = np.ones(len(table), bool) & (self.trials(table) > 0)
        counted &= True if weights is None else weights > 0
        if not counted.any():
            raise DataError("Every row has zero trials or zero weight. Check those columns.")
        if self.frequencies and self._weights and weights is not None and counted.sum() > 1:
            _check_total_weight(self._weights.label, float(weights.sum()))
        return table.keep(counted)

    def labels(self, table: Table) -> list[Any] | None:
        """For a response of two labels, the non-event and the event."""
        if not self.support.has_trials:
            return None
        column = self.expression.column(table)
        if column.dtype.kind in "biuf":
            return None
        levels = pd.Categorical(column).remove_unused_categories().categories.tolist()
        if len(levels) != 2:
            raise DataError(
                f"The response {self.label!r} has the labels {listing(levels)}, but a binary "
                "response needs two. Name the event, as in "
                f"({self.label} == {show(levels[-1])}) ~ ..."
            )
        if self.expression.scope.schema.of_version_1:
            return event_last_in_version_1(levels, pd.Categorical(column).ordered)
        return event_last(levels)

    def notes(self, table: Table) -> list[str]:
        """Which of two labels is the event, for a summary. It warns if that may surprise."""
        if (labels := self.labels(table)) is None:
            return []
        self.warn_of_doubtful_event(labels)
        return [event_note(self.label, *labels)]

    def warn_of_doubtful_event(self, labels: list[Any]) -> None:
        """Warn if the second of the two `labels`, which is the event, reads like the non-event."""
        if doubt := doubt_about_event(self.label, *labels):
            warn(doubt, DataWarning)

    def require_varied(self, y: Array) -> None:
        """Refuse a continuous response that is constant."""
        if np.ptp(y) <= _CONSTANT_TOLERANCE * abs(y.mean()):
            raise DataError(
                f"The response {self.label!r} is {y[0]:g} in every row, so it has no variance to "
                "model, and the likelihood has no maximum. Check the column."
            )

    def require_positive(self, y: Array) -> None:
        """Refuse a response that is zero throughout, which leaves nothing beyond a hurdle."""
        if not y.any():
            raise DataError(
                f"The response {self.label!r} is 0 in every row, so there are no positive values "
                "to model beyond the hurdle. Check the column."
            )

    def require_mean(self, mean: float, link: str) -> None:
        """Refuse a real response whose `mean` the link cannot give."""
        if link != "identity" and mean <= 0:
            raise DataError(
                f"link={link!r} needs a positive mean, but {self.label!r} averages {mean:g}. Use "
                "link='identity'."
            )

    def _with_fractions(self, y: Array, table: Table) -> Array:
        if not (fractions := _is_fraction(y)).any() and np.abs(y).max() > 0.5:
            return np.round(y)
        if self._trials is not None and y.max() <= 1 < np.max(self.trials(table)):
            rule = (
                "with trials= the response is the number of successes, and these look like "
                f"proportions. Multiply them by {self._trials.label!r}."
            )
            _refuse(fractions, self.label, y, table, rule)
        return y

    def values(self, table: Table) -> Array:
        """The response, which must lie in the support."""
        if (levels := self.labels(table)) is not None:
            return (self.expression.column(table) == levels[1]).to_numpy(dtype=float)
        y = self.expression.numbers(table)
        support = self.support
        if self.fractions and support.discrete and not np.array_equal(y, np.round(y)):
            y = self._with_fractions(y, table)
        elif support.discrete and support.has_trials:
            remedy = "For a proportion, give the number of successes and trials=."
            y = _whole(y, self.label, table, "numbers of successes", remedy)
        elif support.discrete:
            remedy = "For a rate, give the count and offset='log(exposure)'."
            y = _whole(y, self.label, table, "counts", remedy)
        if support.is_real_line:
            return y
        trials = np.broadcast_to(self.trials(table), y.shape)
        outside, rule = support.excludes(y, trials), support.rule
        if self.fractions and support.has_trials:
            rule = "a proportion must lie from 0 to 1. Divide a percentage by 100, or give trials=."
        if self._trials is not None and y[outside.argmax()] > 0:
            rule = (
                f"its trials, {self._trials.label!r}, are only {trials[outside.argmax()]:g}. "
                "Successes cannot exceed trials: correct one of the two."
            )
        _refuse(outside, self.label, y, table, rule)
        return y
