"""Which coefficients each regression can estimate, and working coordinates for them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayeslong._messages import listing
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices
from bayeslong.core.layout import Layout, Part
from bayeslong.design import rank
from bayeslong.design.matrix import Block, Design
from bayeslong.errors import DataError
from bayeslong.models.alr.history import History
from bayeslong.models.alr.states import StateSpace

#: The standard deviation of the default priors, in logits.
_PRIOR_SD = 2.5


@dataclass
class RegressionDraft:
    """A `VisitRegression` before it has parameters.

    `factor` is the triangular R for which R'R is X'X over the number of rows, with X its features.
    `prefix` begins the names of its coefficients.
    """

    first_visit: int
    outcomes: list[int]
    factor: Array
    prefix: str = ""
    null_space: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class _Coefficient:
    """A coefficient. `features` gives the column that it multiplies, by regression."""

    prefix: str
    name: str
    term: str
    features: dict[int, int]
    source: int | None = None  # its column of the formula's design


def _candidates(
    drafts: dict[int, RegressionDraft], history: History, design: Design, shared: bool
) -> list[_Coefficient]:
    """Every possible coefficient, in order of precedence: of aliased ones, the first is kept."""
    terms = {int(k): term for term, where in design.terms.items() for k in where}
    slopes = list(range(1, len(design.names)))
    columns, history_widths = [], {}
    for number, draft in drafts.items():
        leading = {"Intercept": "Intercept"} | history.columns(draft.first_visit)
        for name in leading.keys() & set(design.names[1:]):
            raise DataError(
                f"The formula gives a column {name!r}, which is the model's own name for part of "
                "the history. The model adds that itself; remove the term or rename its column."
            )
        columns += [
            _Coefficient(draft.prefix, *x, {number: k}) for k, x in enumerate(leading.items())
        ]
        history_widths[number] = len(leading) - 1
        for k in [] if shared else slopes:
            features = {number: history_widths[number] + k}
            columns.append(_Coefficient(draft.prefix, design.names[k], terms[k], features, k))
    for k in slopes if shared else []:
        features = {number: count + k for number, count in history_widths.items()}
        columns.append(_Coefficient("", design.names[k], terms[k], features, k))
    return columns


def _stacked_factors(drafts: dict[int, RegressionDraft], columns: list[_Coefficient]) -> Array:
    """A matrix with the columns' inner products, in which every regression has equal weight."""
    pieces = []
    for number, draft in drafts.items():
        padded = np.column_stack([draft.factor, np.zeros(len(draft.factor))])
        pieces.append(padded[:, [column.features.get(number, -1) for column in columns]])
    return np.vstack(pieces)


def _estimable(
    stack: Array, columns: list[_Coefficient], design: Design
) -> tuple[Indices, Indices]:
    """The unpenalised columns that are not aliased, and the penalised ones that add to them."""
    curves = {int(k): block.label for block in design.blocks for k in block.penalised}
    keys = [(x.prefix, curves[x.source]) if x.source in curves else None for x in columns]
    free = np.flatnonzero([key is None for key in keys])
    free = free[rank.independent(stack[:, free])]
    penalised = []
    for curve in dict.fromkeys(key for key in keys if key is not None):
        where = [k for k, key in enumerate(keys) if key == curve]
        penalised += where if len(rank.independent(stack[:, [*free, *where]])) > len(free) else []
    return free, np.array(penalised, dtype=np.intp)


def _record_aliasing(
    drafts: dict[int, RegressionDraft],
    columns: list[_Coefficient],
    stack: Array,
    free: Indices,
    dropped: int,
) -> None:
    """Add the linear dependence of a `dropped` column to the null space of each regression."""
    partners = rank.partners(stack, dropped, free) if stack[:, dropped].any() else free[:0]
    lengths = np.linalg.norm(stack[:, partners], axis=0)
    weights = (
        np.linalg.lstsq(stack[:, partners] / lengths, stack[:, dropped], rcond=None)[0] / lengths
    )
    for number, draft in drafts.items():
        vector = np.zeros(draft.factor.shape[1])
        for k, weight in zip([dropped, *partners], [1.0, *-weights], strict=True):
            if number in columns[k].features:
                vector[columns[k].features[number]] = weight
        draft.null_space += [vector] if vector.any() else []


def _reference_first(drafts: dict[int, RegressionDraft], states: StateSpace) -> None:
    """Put first the reference state of the nominal logits, which every regression must have."""
    order = sorted(range(len(states)), key=lambda code: bool(states.absorbs[code]))
    common = [code for code in order if all(code in x.outcomes for x in drafts.values())]
    if not common:
        raise DataError(
            f"No state of {states.name!r} occurs in every tier of visits, so the nominal logits "
            "have no common reference. Use fewer lags, or pool rare states."
        )
    for draft in drafts.values():
        draft.outcomes.sort(key=lambda code: code != common[0])


class _CoefficientTable:
    """Collects the coefficients, one equation at a time: all ordinal logits share one."""

    def __init__(
        self, drafts: list[RegressionDraft], history: History, design: Design, shared: bool
    ) -> None:
        self.history, self.design, self.shared = history, design, shared
        self.parameter_index = [
            np.full((len(x.outcomes) - 1, x.factor.shape[1]), -1) for x in drafts
        ]
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        self.sources: list[int] = []
        self.curves: list[dict[str, Any]] = []
        self.transforms: list[Array] = []
        self.cutpoint_shifts: dict[int, Array] = {}
        self.dropped: list[str] = []

    def add(self, drafts: dict[int, RegressionDraft], state: int | None, suffix: str) -> None:
        """Add the logit of `state` to these regressions, or with None their ordinal slopes."""
        columns = _candidates(drafts, self.history, self.design, self.shared)
        remedy = "Use fewer lags, states or terms, or shared_slopes=True."
        what = "The number of coefficients"
        enforce_limit("DESIGN_COLUMNS", len(self.names) + len(columns), what, remedy)
        stack = _stacked_factors(drafts, columns)
        free, penalised = _estimable(stack, columns, self.design)
        estimable = np.union1d(free, penalised)
        for dropped in np.setdiff1d(np.arange(len(columns)), estimable):
            _record_aliasing(drafts, columns, stack, free, int(dropped))
            self.dropped.append(columns[dropped].prefix + columns[dropped].name)
        columns = [columns[k] for k in estimable]
        blocks = [
            (prefix, block, where)
            for prefix in dict.fromkeys(column.prefix for column in columns)
            for block in self.design.blocks
            if (where := self._members(columns, prefix, block.columns))
        ]
        ridges = [self._members(columns, prefix, block.penalised) for prefix, block, _ in blocks]
        transform = rank.orthonormalizer(stack[:, estimable], 1, [np.array(x) for x in ridges if x])
        # Ordinal logits have cutpoints in place of intercepts, so those absorb the centring.
        reported = [k for k, x in enumerate(columns) if state is not None or x.name != "Intercept"]
        for k in set(range(len(columns))) - set(reported):
            self.cutpoint_shifts[next(iter(columns[k].features))] = -transform[k, reported]
        self.transforms.append(transform[np.ix_(reported, reported)])
        position = {k: len(self.names) + j for j, k in enumerate(reported)}
        for k in reported:
            self._append(columns[k], drafts, state, suffix)
        for (prefix, block, where), ridge in zip(blocks, ridges, strict=True):
            indices = {
                "columns": [position[k] for k in where],
                "penalised": [position[k] for k in ridge],
            }
            self.curves.append(
                {"label": prefix + block.label + suffix, "of": block.label, **indices}
            )

    @staticmethod
    def _members(columns: list[_Coefficient], prefix: str, sources: Indices) -> list[int]:
        wanted = set(sources.tolist())
        return [k for k, x in enumerate(columns) if x.prefix == prefix and x.source in wanted]

    def _append(
        self,
        column: _Coefficient,
        drafts: dict[int, RegressionDraft],
        state: int | None,
        suffix: str,
    ) -> None:
        for number, feature in column.features.items():
            logit = slice(None) if state is None else drafts[number].outcomes.index(state) - 1
            self.parameter_index[number][logit, feature] = len(self.names)
        self.terms.setdefault(column.prefix + column.term, []).append(len(self.names))
        self.sources.append(-1 if column.source is None else column.source)
        self.names.append(column.prefix + column.name + suffix)


def learn(
    drafts: list[RegressionDraft], history: History, design: Design, *, ordinal: bool, shared: bool
) -> dict[str, Any]:
    """The parameters and the regressions, as the plain data that saved files hold.

    ``"tiers"`` has an entry for each `VisitRegression`. ``"sources"`` gives each slope's column in
    the formula's design, and ``"shifts"`` how centring the features moves each cutpoint.
    """
    states, table = history.states, _CoefficientTable(drafts, history, design, shared)
    for draft in drafts[:-1]:
        draft.prefix = f"visit{draft.first_visit + 1}~"
    informative = {number: x for number, x in enumerate(drafts) if len(x.outcomes) > 1}
    cuts: list[str] = []
    shifts: list[Array] = []
    if ordinal:
        table.add(informative, None, "")
        for number, draft in informative.items():
            suffix = f"[{draft.prefix[:-1]}]" if draft.prefix else ""
            for k in range(len(draft.outcomes) - 1):
                table.parameter_index[number][k, 0] = len(table.names) + len(cuts)
                cuts.append(states.text(draft.outcomes[k : k + 2], "|") + suffix)
                shifts.append(table.cutpoint_shifts[number])
    else:
        if len(states) > 2:
            _reference_first(informative, states)
        for state, label in enumerate(states.labels):
            if with_state := {k: x for k, x in informative.items() if state in x.outcomes[1:]}:
                table.add(with_state, state, f"[{label}]" if len(states) > 2 else "")
    regressions = [
        {
            "visit": draft.first_visit,
            "outcomes": np.array(draft.outcomes, dtype=np.intp),
            "places": parameter_index,
            "signs": np.where(np.indices(parameter_index.shape)[1] * ordinal > 0, -1.0, 1.0),
            "blind": np.array(draft.null_space).reshape(-1, parameter_index.shape[1]).T,
        }
        for draft, parameter_index in zip(drafts, table.parameter_index, strict=True)
    ]
    return {
        "tiers": regressions,
        "names": table.names,
        "terms": table.terms,
        "sources": table.sources,
        "curves": table.curves,
        "transform": block_diag(*table.transforms),
        "cuts": cuts,
        "shifts": np.array(shifts).reshape(len(cuts), len(table.names)),
        "dropped": list(dict.fromkeys(table.dropped)),
    }


def layout(learned: dict[str, Any], design: Design) -> Layout:
    """The layout of the result of `learn`.

    The working coordinate of a cutpoint is its value where the other features are at their means.
    """
    penalties = {block.label: block.penalty for block in design.blocks}
    blocks = [
        Block(
            x["label"],
            np.array(x["columns"], np.intp),
            np.array(x["penalised"], np.intp),
            penalties[x["of"]],
        )
        for x in learned["curves"]
    ]
    names, cuts = learned["names"], learned["cuts"]
    terms = {term: np.array(where, np.intp) for term, where in learned["terms"].items()}
    parts = [
        Part("mean", names, learned["transform"], np.zeros(len(names)), _PRIOR_SD, terms, blocks)
    ]
    if cuts:
        parts.append(Part("cut", cuts, np.eye(len(cuts)), np.zeros(len(cuts)), _PRIOR_SD))
    result = Layout(parts)
    result.transform[len(names) :, : len(names)] = learned["shifts"]
    return result


def dropped_note(learned: dict[str, Any]) -> list[str]:
    """What a summary says about the columns that `learn` dropped."""
    if not learned["dropped"]:
        return []
    return [
        "Dropped, because they are constant or aliased within their tier of visits: "
        f"{listing(learned['dropped'])}."
    ]
