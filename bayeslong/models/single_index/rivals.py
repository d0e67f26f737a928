"""The linear and the additive model with which a single-index model is compared."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong.models.glmm import GLMM
from bayeslong.models.single_index.term import CONTINUOUS

if TYPE_CHECKING:
    from bayeslong.models.single_index.model import SingleIndexModel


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
    # A GLMM with this model's rows and options, from which only `rebuilt` is called.
    template = object.__new__(GLMM)
    vars(template).update(vars(model))
    defaults: dict[str, Any] = {"weights": None, "dispersion": "~ 1"}
    return {
        name: template.rebuilt(index.replaced(model.formula, terms), priors=None, **defaults)
        for name, terms in {"linear": index.codes, "additive": curves}.items()
    }
