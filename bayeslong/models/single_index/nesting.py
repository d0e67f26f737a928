"""The models that a single-index model contains, and its linear and additive rivals."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.models.glmm import GLMM
from bayeslong.models.single_index.term import CONTINUOUS
from bayeslong.regression.model import FamilyModel
from bayeslong.results.comparison import not_nested

if TYPE_CHECKING:
    from bayeslong.models.single_index.model import SingleIndexModel


def _spans(wide: Array, narrow: Array) -> bool:
    wide = np.column_stack([np.ones(len(wide)), wide - wide.mean(axis=0)])
    narrow = narrow - narrow.mean(axis=0)
    wide = wide / np.maximum(np.linalg.norm(wide, axis=0), 1e-300)
    rest = narrow - wide @ np.linalg.lstsq(wide, narrow, rcond=1e-10)[0]
    return bool(
        (np.linalg.norm(rest, axis=0) <= 1e-6 * np.linalg.norm(narrow, axis=0) + 1e-12).all()
    )


def _same(first: Any, second: Any) -> bool:
    return bool(np.allclose(first, second, rtol=1e-9, atol=0))


def _why_not(smaller: Any, larger: "SingleIndexModel") -> str:
    if not isinstance(smaller, FamilyModel):
        return f"a {type(smaller).__name__} is no special case of a single-index model"
    ours, theirs = smaller.rows, larger.rows
    if smaller.likelihood is not larger.likelihood:
        return "their families, links or zero parts differ"
    if smaller.nobs != larger.nobs or not _same(smaller.y, larger.y):
        return "their rows differ, or are in another order"
    given = ours.weights is None and _same(ours.trials, theirs.trials)
    if not (given and _same(ours.offsets["mean"], theirs.offsets["mean"])):
        return "their weights, trials or offsets differ"
    names = smaller.components.names if hasattr(smaller, "components") else []
    if set(names) != set(larger.components.names):
        return "their group terms differ"
    if any(x.shape[1] > 1 for name, x in ours.matrices.items() if name != "mean"):
        return "only the first has a dispersion formula"
    if isinstance(smaller, type(larger)):
        curves = [(x.index_term.knots, x.index_term.smooth.degree) for x in (smaller, larger)]
        within = _spans(theirs.z, ours.z) and _spans(theirs.matrices["mean"], ours.matrices["mean"])
        within = within and curves[0] == curves[1]
        if (
            within
            and _spans(ours.z, theirs.z)
            and _spans(ours.matrices["mean"], theirs.matrices["mean"])
        ):
            return "they are the same model"
    else:
        within = _spans(np.hstack([theirs.z, theirs.matrices["mean"]]), ours.matrices["mean"])
    return "" if within else "the terms of the second do not span those of the first"


def caveat(smaller: Any, larger: "SingleIndexModel") -> str:
    """What a test of `smaller` within `larger` must say. It is an error if it is not within."""
    if reason := _why_not(smaller, larger):
        raise not_nested(reason)
    if isinstance(smaller, type(larger)):
        return ""
    return (
        "A penalised curve with an estimated direction has no exact degrees of freedom, so this "
        "p-value is a rough guide. Pass replicates= for a bootstrap."
    )


def rivals(model: "SingleIndexModel") -> dict[str, GLMM]:
    """GLMMs of the same rows, with the index's covariates as lines, and as a spline each."""
    index, matrix = model.index_term, model.matrix("index", model.table)
    options = f"basis='truncated', knots={index.knots}, degree={index.smooth.degree}"
    columns = [at for term, at in index.covariates.terms.items() if term != "Intercept"]
    curves = [
        f"s({code}, {options})"
        if len(at) == 1 and len(np.unique(matrix[:, at])) >= CONTINUOUS
        else code
        for code, at in zip(index.codes, columns, strict=True)
    ]
    blank = object.__new__(GLMM)
    vars(blank).update(vars(model))
    others: dict[str, Any] = {"weights": None, "zero_inflation": None, "dispersion": "~ 1"}
    return {
        name: blank.rebuilt(index.replaced(model.formula, terms), priors=None, **others)
        for name, terms in {"linear": index.codes, "additive": curves}.items()
    }
