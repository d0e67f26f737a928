"""Whether, and how, one model lies within another.

Names do not decide it, but the spaces that the columns span: ``x`` lies within ``poly(x, 2)``,
a score within its factor, and ``offset(x)`` within ``x``.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import null_space

from bayeslong._checks import listing
from bayeslong._typing import Array, Indices, Mask
from bayeslong.core.layout import qualified
from bayeslong.errors import DataError, OptionError
from bayeslong.models.joint import JointModel
from bayeslong.models.joint.visits import PARTS
from bayeslong.models.logconcave import LogConcaveGLM
from bayeslong.models.single_index import SingleIndexModel
from bayeslong.random_effects.groups import same_partition
from bayeslong.random_effects.model import MixedModel
from bayeslong.regression.model import FamilyModel
from bayeslong.results.comparison import not_nested

#: A column lies in a space if what is left of it is less than this, in root mean square.
_TOLERANCE = 1e-6


class SameModel(OptionError):
    """Two formulas describe one model."""


@dataclass(frozen=True)
class Plane:
    """Where a smaller predictor lies among the working coefficients of a larger one.

    Its own coefficients b are ``within @ b + shift`` there. The columns of `added` are the other
    directions, of which the first `free` carry no penalty, and the rows of `contrast` measure
    them.
    """

    within: Array
    shift: Array
    added: Array
    contrast: Array
    free: int

    @classmethod
    def of(cls, within: Array, shift: Array, metric: Array, penalised: Mask) -> "Plane":
        """`metric` turns a direction into a vector as long as the change that it makes."""
        spanned, found = metric @ within, []
        for wanted in (~penalised, penalised):
            columns = metric[:, wanted]
            rest = columns - spanned @ np.linalg.pinv(spanned, rcond=1e-7) @ columns
            _, sizes, turns = np.linalg.svd(rest, full_matrices=False)
            new = sizes > _TOLERANCE
            found.append(np.eye(len(wanted))[:, wanted] @ turns[new].T)
            spanned = np.hstack([spanned, metric @ found[-1]])
        contrast = (np.linalg.pinv(spanned, rcond=1e-7) @ metric)[within.shape[1] :]
        return cls(within, shift, np.hstack(found), contrast, found[0].shape[1])


@dataclass
class Nesting:
    """How a smaller model lies within a larger one.

    Attributes
    ----------
    planes
        For each part that both have, by name. None if the smaller is no linear restriction of the
        larger.
    new_parts
        The parts that only the larger has, of "dispersion" and "zero".
    variances, covariances
        The numbers of those of random effects that only the larger has.
    order
        The index that puts the smaller's rows in the order of the larger's.
    caveat
        A sentence, if the test is only a rough guide.
    names
        Where there are no planes, the larger's parameters that are zero in the smaller, if any.
    """

    planes: dict[str, Plane] | None
    new_parts: list[str] = field(default_factory=list)
    variances: int = 0
    covariances: int = 0
    order: Any = field(default_factory=lambda: slice(None))
    caveat: str = ""
    names: list[str] = field(default_factory=list)

    @property
    def directions(self) -> int:
        return sum(plane.added.shape[1] for plane in (self.planes or {}).values())

    @property
    def free(self) -> int:
        return sum(plane.free for plane in (self.planes or {}).values())


def row_order(smaller: Any, larger: Any) -> Any:
    """The index that puts the smaller model's rows in the order of the larger's."""
    ours, theirs = smaller.table.index, larger.table.index
    if not ours.equals(theirs) and ours.is_unique and theirs.is_unique:
        order = ours.get_indexer(theirs)
        if (order >= 0).all() and np.allclose(smaller.y[order], larger.y, rtol=1e-9, atol=0):
            return order
    if np.allclose(smaller.y, larger.y, rtol=1e-9, atol=0):
        return slice(None)
    raise DataError(
        "The two models have the same responses in another order, under labels that do not match, "
        "so their rows cannot be paired. Fit both to the same frame."
    )


def _predictors(model: Any, order: Any) -> dict[str, tuple[Array, Any]]:
    """Each part's matrix in working coordinates, and its offset."""
    if isinstance(model, JointModel):
        return dict(zip(PARTS, model.rows.working, strict=True))
    if isinstance(model, LogConcaveGLM):
        found = {"mean": (model.working_point, model.rows.offset)}
    else:
        table, designs = model.table, model.designs
        found = {
            name: (model.matrix(name, table) @ design.transform, design.offset(table))
            for name, design in designs.items()
            if name in model.likelihood.parts
        }
    return {name: (x[order], at[order] if np.ndim(at) else at) for name, (x, at) in found.items()}


def _plane(name: str, smaller: Any, larger: Any, ours: Any, theirs: Any) -> Plane:
    (x, offset), (wide, wide_offset) = ours, theirs
    gap = np.broadcast_to(offset - wide_offset, len(x))
    targets = np.column_stack([x, gap])
    values, vectors = np.linalg.eigh(wide.T @ wide / len(x))
    vectors, values = vectors[:, values > 1e-13], values[values > 1e-13]
    inverse = (vectors / values) @ vectors.T / len(x)
    solved = inverse @ (wide.T @ targets)
    solved += inverse @ (wide.T @ (targets - wide @ solved))  # once more, against rounding
    rest = targets - wide @ solved
    outside = (
        np.linalg.norm(rest, axis=0)
        > _TOLERANCE * np.sqrt(len(x)) * np.r_[np.ones(x.shape[1]), 1 + np.abs(gap).max()]
    )
    if outside[:-1].any():
        design = smaller.designs[name]
        back = np.linalg.inv(design.transform)
        lost = np.linalg.norm(rest[:, :-1] @ back, axis=0) / np.linalg.norm(x @ back, axis=0)
        terms = [t for t, at in design.terms.items() if lost[at].max() >= min(1e-9, lost.max())]
        raise not_nested(
            f"it has {listing(qualified(name, t) for t in terms)}, which the terms of the second "
            "do not span"
        )
    if outside[-1]:
        raise not_nested(f"the offsets of their {name} differ")
    penalised = ~np.isin(np.arange(wide.shape[1]), larger.designs[name].free)
    return Plane.of(solved[:, :-1], solved[:, -1], (vectors * np.sqrt(values)).T, penalised)


def _require_same_family(smaller: FamilyModel, larger: FamilyModel, order: Any) -> list[str]:
    """The parts that only the larger has."""
    ours, theirs = smaller.likelihood, larger.likelihood
    if ours.family not in (theirs.family, theirs.family.limit):
        raise not_nested(f"{ours.family.name} is no special case of {theirs.family.name}")
    if ours.link.name != theirs.link.name:
        raise not_nested(f"their links differ ({ours.link.name} and {theirs.link.name})")
    if ours.inflated and not theirs.inflated:
        raise not_nested("only the first is zero-inflated")
    for name in ("trials", "weights"):
        values = [getattr(model.response, name)(model.table) for model in (smaller, larger)]
        first, second = (np.broadcast_to(1.0 if x is None else x, len(larger.y)) for x in values)
        if not np.allclose(first[order], second, rtol=1e-9, atol=0):
            raise DataError(
                f"The two models have different {name}, so they describe different data. Give both "
                f"the same {name}=."
            )
    return [part for part in theirs.parts if part not in ours.parts]


def _require_same_visits(smaller: JointModel, larger: JointModel) -> None:
    if smaller.structure != larger.structure:
        raise not_nested(f"their structures differ ({smaller.structure} and {larger.structure})")
    ours, theirs = smaller.rows.panel, larger.rows.panel
    same = np.array_equal(ours.starts, theirs.starts)
    if not same or not np.allclose(smaller.y[ours.order], larger.y[theirs.order], atol=0):
        raise not_nested("their subjects, or the order of their visits, differ")
    if smaller.gaussian.link.name != larger.gaussian.link.name:
        raise not_nested("their links differ")


def _blocks(model: Any, order: Any) -> list[tuple[str, Indices, Array]]:
    """Each block of correlated random effects: its name, the rows' levels, orthonormal columns."""
    if not isinstance(model, MixedModel):
        return []
    rows, components = model.rows, model.components
    return [
        (
            f"{' + '.join(block.effects)} | {block.group}",
            rows.levels[block.group][0][order],
            np.linalg.qr(rows.columns[order][:, components.owner == k])[0],
        )
        for k, block in enumerate(components.blocks)
    ]


def _added_effects(smaller: Any, larger: Any, order: Any) -> tuple[int, int]:
    """The numbers of variances and of covariances that only the larger has."""
    ours, theirs = _blocks(smaller, order), _blocks(larger, slice(None))
    for name, codes, x in ours:
        if not any(
            same_partition(codes, levels) and np.linalg.norm(x - wide @ (wide.T @ x)) < _TOLERANCE
            for _, levels, wide in theirs
        ):
            raise not_nested(f"the second lacks its random effects ({name})")
    sizes = [np.array([x.shape[1] for *_, x in blocks], int) for blocks in (ours, theirs)]
    variances, covariances = np.diff([[k.sum(), k @ (k - 1) // 2] for k in sizes], axis=0)[0]
    return int(variances), int(covariances)


def _added_names(smaller: Any, larger: Any) -> list[str]:
    """The coefficients of a single-index model that, set to zero, give the smaller one."""
    if not isinstance(smaller, SingleIndexModel):
        return []
    ours, theirs = ([*model.layout.names, *model.index_term.names] for model in (smaller, larger))
    return [name for name in theirs if name not in ours] if set(ours) <= set(theirs) else []


def _stated(smaller: Any, larger: Any) -> Nesting:
    """The nesting that a model works out itself, on the user's scale, with `embedding`."""
    embedding, caveat = larger.embedding(smaller)
    if embedding is None:
        return Nesting(None, caveat=caveat, names=_added_names(smaller, larger))
    within = larger.layout.working(embedding @ smaller.layout.transform)
    added = null_space(within.T)
    ours, theirs = (sum(len(x.free) for x in m.layout.parts.values()) for m in (smaller, larger))
    free = int(np.clip(theirs - ours, 0, added.shape[1]))
    plane = Plane(within, np.zeros(len(within)), added, added.T, free)
    return Nesting({"all": plane}, caveat=caveat)


def _spanned(smaller: Any, larger: Any) -> Nesting:
    ours, theirs = type(smaller).__name__, type(larger).__name__
    if ours != theirs and (ours, theirs) != ("GLM", "GLMM"):
        raise not_nested(f"a {ours} is no special case of a {theirs}")
    new_parts = []
    if isinstance(larger, JointModel):
        _require_same_visits(smaller, larger)
        order = smaller.rows.panel.order[np.argsort(larger.rows.panel.order)]
    else:
        order = row_order(smaller, larger)
    if isinstance(larger, FamilyModel):
        new_parts = _require_same_family(smaller, larger, order)
    wide = _predictors(larger, slice(None))
    for part in new_parts:
        if np.sum(wide[part][0][:, larger.designs[part].free].mean(axis=0) ** 2) < 1 - 1e-9:
            raise not_nested(f"the {part} part of the second has no intercept, so it cannot vanish")
    planes = {
        name: _plane(name, smaller, larger, arrays, wide[name])
        for name, arrays in _predictors(smaller, order).items()
    }
    return Nesting(planes, new_parts, *_added_effects(smaller, larger, order), order)


def _one_way(smaller: Any, larger: Any) -> Nesting:
    found = (_stated if hasattr(larger, "embedding") else _spanned)(smaller, larger)
    beyond = found.directions + len(found.new_parts) + found.variances + found.covariances
    if found.planes is not None and not beyond:
        raise SameModel(
            "The two fits are of the same model, perhaps written differently, so there is nothing "
            "to test. Leave the terms to be tested out of the first."
        )
    return found


def nesting(smaller: Any, larger: Any) -> Nesting:
    """How the first model lies within the second. If it does not, the error says why."""
    try:
        return _one_way(smaller, larger)
    except OptionError as error:
        try:
            _one_way(larger, smaller)
        except (OptionError, DataError):
            raise error from None
    raise OptionError(
        "The first model is the larger: the second is nested in it. Swap them, as in "
        "bl.anova(smaller, larger)."
    )
