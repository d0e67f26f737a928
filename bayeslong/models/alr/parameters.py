"""Which coefficients the tiers have, by the rank of their columns, and coordinates for them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayeslong import limits
from bayeslong._checks import listing
from bayeslong._typing import Array, Indices
from bayeslong.core.layout import Layout, Part
from bayeslong.design import rank
from bayeslong.design.matrix import Block, Design
from bayeslong.errors import DataError
from bayeslong.models.alr.history import History
from bayeslong.models.alr.states import States

#: The standard deviation of the default priors, in logits.
_SCALE = 2.5


@dataclass
class Draft:
    """A tier before it has parameters. `factor` is R, with R'R the mean square of its features."""

    visit: int
    outcomes: list[int]
    factor: Array
    prefix: str = ""
    blind: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class _Column:
    """A coefficient: the feature that it multiplies in each tier that uses it."""

    prefix: str
    name: str
    term: str
    features: dict[int, int]
    source: int | None = None  # its column of the formula's design


def _columns(drafts: dict[int, Draft], history: History, design: Design, shared: bool) -> list[Any]:
    """The candidates, in the order in which they claim their place when some are aliased."""
    terms = {int(k): term for term, where in design.terms.items() for k in where}
    slopes = list(range(1, len(design.names)))
    columns, before = [], {}
    for number, draft in drafts.items():
        own = {"Intercept": "Intercept"} | history.columns(draft.visit)
        for name in own.keys() & set(design.names[1:]):
            raise DataError(
                f"The formula gives a column {name!r}, which is the model's own name for part of "
                "the history. The model adds that itself; remove the term or rename its column."
            )
        columns += [_Column(draft.prefix, *x, {number: k}) for k, x in enumerate(own.items())]
        before[number] = len(own) - 1
        for k in [] if shared else slopes:
            place = {number: before[number] + k}
            columns.append(_Column(draft.prefix, design.names[k], terms[k], place, k))
    for k in slopes if shared else []:
        place = {number: count + k for number, count in before.items()}
        columns.append(_Column("", design.names[k], terms[k], place, k))
    return columns


def _stacked(drafts: dict[int, Draft], columns: list[_Column]) -> Array:
    """A matrix with the inner products of the columns, in which every tier weighs the same."""
    pieces = []
    for number, draft in drafts.items():
        padded = np.column_stack([draft.factor, np.zeros(len(draft.factor))])
        pieces.append(padded[:, [column.features.get(number, -1) for column in columns]])
    return np.vstack(pieces)


def _identified(stack: Array, columns: list[_Column], design: Design) -> tuple[Indices, Indices]:
    """The free columns that are not aliased, and the curves' penalised ones that add something."""
    curves = {int(k): block.label for block in design.blocks for k in block.penalised}
    keys = [(x.prefix, curves[x.source]) if x.source in curves else None for x in columns]
    free = np.flatnonzero([key is None for key in keys])
    free = free[rank.independent(stack[:, free])]
    penalised = []
    for curve in dict.fromkeys(key for key in keys if key is not None):
        where = [k for k, key in enumerate(keys) if key == curve]
        penalised += where if len(rank.independent(stack[:, [*free, *where]])) > len(free) else []
    return free, np.array(penalised, dtype=np.intp)


def _note_blind(
    drafts: dict[int, Draft], columns: list[_Column], stack: Array, free: Indices, lost: int
) -> None:
    """Give each tier its share of the relation between a dropped column and the kept ones."""
    partners = rank.partners(stack, lost, free) if stack[:, lost].any() else free[:0]
    lengths = np.linalg.norm(stack[:, partners], axis=0)
    shares = np.linalg.lstsq(stack[:, partners] / lengths, stack[:, lost], rcond=None)[0] / lengths
    for number, draft in drafts.items():
        vector = np.zeros(draft.factor.shape[1])
        for k, weight in zip([lost, *partners], [1.0, *-shares], strict=True):
            if number in columns[k].features:
                vector[columns[k].features[number]] = weight
        draft.blind += [vector] if vector.any() else []


def _reference_first(drafts: dict[int, Draft], states: States) -> None:
    """Put first the state against which nominal logits are taken, which every tier must have."""
    order = sorted(range(len(states)), key=lambda code: bool(states.absorbs[code]))
    common = [code for code in order if all(code in x.outcomes for x in drafts.values())]
    if not common:
        raise DataError(
            f"No state of {states.name!r} occurs in every tier of visits, so the nominal logits "
            "have no common reference. Use fewer lags, or pool rare states."
        )
    for draft in drafts.values():
        draft.outcomes.sort(key=lambda code: code != common[0])


class _Builder:
    """Collects the coefficients, one equation at a time: all ordinal logits share one."""

    def __init__(self, drafts: list[Draft], history: History, design: Design, shared: bool) -> None:
        self.history, self.design, self.shared = history, design, shared
        self.places = [np.full((len(x.outcomes) - 1, x.factor.shape[1]), -1) for x in drafts]
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        self.sources: list[int] = []
        self.curves: list[dict[str, Any]] = []
        self.transforms: list[Array] = []
        self.levels: dict[int, Array] = {}
        self.dropped: list[str] = []

    def add(self, drafts: dict[int, Draft], state: int | None, suffix: str) -> None:
        """The logit of `state` in these tiers, or with None the slopes of their ordinal logits."""
        columns = _columns(drafts, self.history, self.design, self.shared)
        remedy = "Use fewer lags, states or terms, or shared_slopes=True."
        what = "The number of coefficients"
        limits._enforce("DESIGN_COLUMNS", len(self.names) + len(columns), what, remedy)
        stack = _stacked(drafts, columns)
        free, penalised = _identified(stack, columns, self.design)
        kept = np.union1d(free, penalised)
        for lost in np.setdiff1d(np.arange(len(columns)), kept):
            _note_blind(drafts, columns, stack, free, int(lost))
            self.dropped.append(columns[lost].prefix + columns[lost].name)
        columns = [columns[k] for k in kept]
        blocks = [
            (prefix, block, where)
            for prefix in dict.fromkeys(column.prefix for column in columns)
            for block in self.design.blocks
            if (where := self._members(columns, prefix, block.columns))
        ]
        ridges = [self._members(columns, prefix, block.penalised) for prefix, block, _ in blocks]
        transform = rank.orthonormalizer(stack[:, kept], 1, [np.array(x) for x in ridges if x])
        # Ordinal logits have cutpoints for intercepts, which must make up for the centring.
        used = [k for k, x in enumerate(columns) if state is not None or x.name != "Intercept"]
        for k in set(range(len(columns))) - set(used):
            self.levels[next(iter(columns[k].features))] = -transform[k, used]
        self.transforms.append(transform[np.ix_(used, used)])
        place = {k: len(self.names) + j for j, k in enumerate(used)}
        for k in used:
            self._name(columns[k], drafts, state, suffix)
        for (prefix, block, where), ridge in zip(blocks, ridges, strict=True):
            own = {"columns": [place[k] for k in where], "penalised": [place[k] for k in ridge]}
            self.curves.append({"label": prefix + block.label + suffix, "of": block.label, **own})

    @staticmethod
    def _members(columns: list[_Column], prefix: str, sources: Indices) -> list[int]:
        wanted = set(sources.tolist())
        return [k for k, x in enumerate(columns) if x.prefix == prefix and x.source in wanted]

    def _name(
        self, column: _Column, drafts: dict[int, Draft], state: int | None, suffix: str
    ) -> None:
        for number, feature in column.features.items():
            logit = slice(None) if state is None else drafts[number].outcomes.index(state) - 1
            self.places[number][logit, feature] = len(self.names)
        self.terms.setdefault(column.prefix + column.term, []).append(len(self.names))
        self.sources.append(-1 if column.source is None else column.source)
        self.names.append(column.prefix + column.name + suffix)


def learn(
    drafts: list[Draft], history: History, design: Design, *, ordinal: bool, shared: bool
) -> dict[str, Any]:
    """The parameters and the tiers, as plain data."""
    states, builder = history.states, _Builder(drafts, history, design, shared)
    for draft in drafts[:-1]:
        draft.prefix = f"visit{draft.visit + 1}~"
    varied = {number: x for number, x in enumerate(drafts) if len(x.outcomes) > 1}
    cuts: list[str] = []
    shifts: list[Array] = []
    if ordinal:
        builder.add(varied, None, "")
        for number, draft in varied.items():
            tier = f"[{draft.prefix[:-1]}]" if draft.prefix else ""
            for k in range(len(draft.outcomes) - 1):
                builder.places[number][k, 0] = len(builder.names) + len(cuts)
                cuts.append(states.text(draft.outcomes[k : k + 2], "|") + tier)
                shifts.append(builder.levels[number])
    else:
        if len(states) > 2:
            _reference_first(varied, states)
        for state, label in enumerate(states.labels):
            if having := {k: x for k, x in varied.items() if state in x.outcomes[1:]}:
                builder.add(having, state, f"[{label}]" if len(states) > 2 else "")
    tiers = [
        {
            "visit": draft.visit,
            "outcomes": np.array(draft.outcomes, dtype=np.intp),
            "places": places,
            "signs": np.where(np.indices(places.shape)[1] * ordinal > 0, -1.0, 1.0),
            "blind": np.array(draft.blind).reshape(-1, places.shape[1]).T,
        }
        for draft, places in zip(drafts, builder.places, strict=True)
    ]
    return {
        "tiers": tiers,
        "names": builder.names,
        "terms": builder.terms,
        "sources": builder.sources,
        "curves": builder.curves,
        "transform": block_diag(*builder.transforms),
        "cuts": cuts,
        "shifts": np.array(shifts).reshape(len(cuts), len(builder.names)),
        "dropped": list(dict.fromkeys(builder.dropped)),
    }


def layout(found: dict[str, Any], design: Design) -> Layout:
    """The layout of what `learn` found.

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
        for x in found["curves"]
    ]
    names, cuts = found["names"], found["cuts"]
    terms = {term: np.array(where, np.intp) for term, where in found["terms"].items()}
    parts = [Part("mean", names, found["transform"], np.zeros(len(names)), _SCALE, terms, blocks)]
    if cuts:
        parts.append(Part("cut", cuts, np.eye(len(cuts)), np.zeros(len(cuts)), _SCALE))
    whole = Layout(parts)
    whole.transform[len(names) :, : len(names)] = found["shifts"]
    return whole


def dropped_note(found: dict[str, Any]) -> list[str]:
    """What a summary says about the columns that `learn` dropped."""
    if not found["dropped"]:
        return []
    return [
        "Dropped, because they are constant or aliased within their tier of visits: "
        f"{listing(found['dropped'])}."
    ]
