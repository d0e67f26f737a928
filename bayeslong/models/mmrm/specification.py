"""What an MMRM takes from its options and its table: its visits, and its covariance's form."""

from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._messages import show
from bayeslong._options import choose
from bayeslong._typing import Array
from bayeslong.covariance.model import RepeatedMeasuresModel
from bayeslong.covariance.structures import STRUCTURES, Structure
from bayeslong.design.columns import Role, unknown_visit_order
from bayeslong.design.expressions import Expression
from bayeslong.design.formula import parse_formula
from bayeslong.design.frames import wide_hint
from bayeslong.design.labels import label_text
from bayeslong.design.matrix import Design
from bayeslong.design.panel import column_option, group_codes, panel_columns, subjects_fact
from bayeslong.design.response import Response
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError, EstimationError, FormulaError, OptionError
from bayeslong.models.mmrm.form import CovarianceForm
from bayeslong.models.mmrm.identification import require_identified
from bayeslong.models.mmrm.parameters import CovarianceParameters
from bayeslong.models.mmrm.rows import MMRMRows
from bayeslong.random_effects.groups import GroupTerms

#: More distinct times than this are no schedule, unless the covariance needs one.
_MOST_VISITS = 200
#: A summary lists this many visits.
_SHOWN = 12
#: A residual variance under this fraction of the mean square is rounding error.
_EXACT_FIT = 1e-24


class MMRMSpecification(RepeatedMeasuresModel):
    """The part of an `MMRM` that is settled before anything is estimated."""

    allows_tied_times = False

    def _configure(self) -> None:
        options, scope = self.options, self.scope
        self.structure_class = STRUCTURES[choose("covariance", options["covariance"], STRUCTURES)]
        self.heterogeneous = options["heterogeneous"] or self.structure_class.always_heterogeneous
        #: Whether a covariance depends on the visits' positions in the `schedule`.
        self.scheduled = self.heterogeneous or self.structure_class.scheduled
        self.subject, self.time = panel_columns(options["subject"], options["time"])
        group = options["group"]
        if group is not None and column_option("group", group) == self.subject:
            raise OptionError(
                f"group and subject are both {self.subject!r}, but one subject cannot determine a "
                "covariance. Name a column such as the arm, or leave group out."
            )
        mean = parse_formula(self.formula, response=True, allow=("s", "offset", "group"))
        self.response = Response(str(mean.response), scope)
        self.group_terms = GroupTerms({"mean": mean.groups}, scope)
        for name in self.group_terms.columns.keys() - {self.subject}:
            raise FormulaError(
                f"An MMRM's group terms must be on its subject, {self.subject!r}, and not on "
                f"{name!r}. Make that a term of the mean, or use a GLMM."
            )
        self.designs |= {"mean": Design(mean, scope), **self.group_terms.designs}

    @cached_property
    def weights(self) -> Expression | None:
        """The expression of the precisions, whose transforms keep their state in `learned`."""
        if self.options["weights"] is None:
            return None
        expression = Expression.of_option("weights", self.options["weights"], self.scope)
        expression.state = self.learned.setdefault("weights", {})
        return expression

    def _covariance_roles(self) -> dict[str, Role]:
        """The columns on which a row's variance depends."""
        group = self.options["group"]
        return merge_roles(
            {self.time: "visit"},
            {} if group is None else {group: "label"},
            {} if self.weights is None else self.weights.roles(),
            *(design.roles() for design in self.group_terms.designs.values()),
        )

    def column_roles(self) -> dict[str, Role]:
        return merge_roles(
            super().column_roles(), {self.subject: "label"}, self._covariance_roles()
        )

    def needed_columns(self, **options: Any) -> list[str]:
        names, interval = list(self.designs["mean"].roles()), options.get("interval")
        names += self._covariance_roles() if interval in ("prediction", "forecast") else ()
        return list(dict.fromkeys(names + [self.subject] * (interval == "forecast")))

    def _learn_visits(self) -> None:
        panel, entry = self.rows.panel, self.schema.columns[self.time]
        if panel.sizes.max() == 1:
            raise DataError(
                f"Every value of {self.subject!r} occurs once, so there is no covariance to model. "
                "Check that it names the subjects, or use a GLM." + wide_hint(self.scope.columns)
            )
        if len(panel.sizes) == 1 and self.structure_class.always_heterogeneous:
            raise DataError(
                f"Column {self.subject!r} holds one subject, {show(panel.subjects[0])}, who cannot "
                "determine an unstructured covariance. Check that it names the subjects."
            )
        if self.structure_class.ordered and not entry.get("in_order", True):
            raise unknown_visit_order(self.time, entry["factor"]["levels"])
        times, grouped = np.unique(panel.times), self.options["group"] is not None
        self.learned |= {
            "schedule": times if self.scheduled or len(times) <= _MOST_VISITS else times[:0],
            "visits": [len(panel.sizes), int(panel.sizes.min()), int(panel.sizes.max())],
            "gap": float(np.median(np.diff(panel.times)[panel.visits[1:] > 0])),
            "groups": group_codes(self.rows.subject_groups())[1].tolist() if grouped else [],
        }

    def _learn(self, table: Table) -> None:
        self._learn_visits()
        self.response.require_varied(self.y)
        y = self.y - self.designs["mean"].offset(table)
        self._learn_part("mean", table, y.mean(), 2.5 * self.y.std())
        self.matrices |= self.group_terms.learn(table)
        free, weights = self.designs["mean"].free, self.rows.weights
        x, y = self.rows.working[0][:, free], y[self.rows.panel.order]
        squares = (y - x @ (y @ x) / len(y)) ** 2  # the free working columns are orthonormal
        if squares.mean() <= _EXACT_FIT * np.mean(y**2):
            raise EstimationError(
                f"The mean formula fits {self.response_label!r} exactly, so its variance has no "
                "estimate. Remove terms, or any that is computed from the response."
            )
        self.learned["unit"] = float(np.sqrt(np.average(squares, weights=weights)))
        self.learned["mean_weight"] = float(weights.mean())
        require_identified(self)

    @property
    def schedule(self) -> Array:
        """The distinct times of the fitted rows. It is empty if they are many and irregular."""
        return self.learned["schedule"]

    @property
    def effect_columns(self) -> set[str]:
        """The columns that the left sides of the group terms read."""
        return {x for design in self.group_terms.designs.values() for x in design.roles()}

    @property
    def varies_by_visit_alone(self) -> bool:
        """Whether an unstructured covariance could hold what the group terms add, if any."""
        return self.effect_columns <= {self.time} and not (self.form.blocks and self.weights)

    @cached_property
    def form(self) -> CovarianceForm:
        structure: Structure = self.structure_class(len(self.schedule) or self.learned["visits"][2])
        return CovarianceForm(
            structure, self.heterogeneous, tuple(self.group_terms.components.sizes)
        )

    @cached_property
    def parameters(self) -> CovarianceParameters:
        """Those of the covariance, which follow the mean's in ``fit.params``."""
        labels = self.visit_labels(self.schedule) if self.scheduled else ()
        visits = [label_text(x).removesuffix(" 00:00:00") for x in labels]
        groups = [label_text(x) for x in self.learned["groups"]] or [""]
        components = self.group_terms.components
        return CovarianceParameters(self.form, components, visits, groups, self.learned["unit"])

    @property
    def title(self) -> str:
        return "Mixed model for repeated measures"

    def facts(self) -> dict[str, str]:
        options, structure = self.options, self.structure_class
        words = [structure.title]
        if self.heterogeneous and not structure.always_heterogeneous:
            words.append("a variance for each visit")
        if options["group"] is not None:
            words.append(f"by {options['group']}")
        if options["weights"] is not None:
            words.append(f"weighted by {options['weights']}")
        facts = super().facts() | {"Subjects": subjects_fact(*self.learned["visits"])}
        if visits := self.parameters.visits:
            facts["Visits"] = ", ".join(
                visits if len(visits) <= _SHOWN else [*visits[:_SHOWN], "..."]
            )
        return facts | {"Covariance": ", ".join(words)}

    def rows_of(self, table: Table) -> MMRMRows:
        return MMRMRows(self, table)
