"""A model's mean as a function of its covariates: all that marginal means ask of a model."""

import copy
from dataclasses import asdict
from functools import cache, cached_property
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.design.matrix import Design
from bayeslong.design.reference_grid import Covariate, FittedRows, summarise
from bayeslong.design.table import Table
from bayeslong.engine.pointwise import Pointwise
from bayeslong.errors import DataError
from bayeslong.families.links import LINKS
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.predictor import LinearPredictor

#: The step of a central difference, relative to the size of what is moved.
RELATIVE_STEP = 1e-5
#: A predictor moves on a scale of about this many standard errors, or of 1 if that is less.
_ERRORS_IN_SCALE = 100


@cache
def _mean_of(link: str) -> Pointwise:
    return Pointwise(lambda eta: LINKS[link].mean(eta), ("eta",))


def inverse_link(link: str, eta: Array) -> Array:
    """The mean at `eta`, under the `link` of that name."""
    return eta if link == "identity" else _mean_of(link)(eta=eta)


def inverse_link_slope(link: str, eta: Array) -> Array:
    """The derivative of `inverse_link`."""
    return _mean_of(link).derivatives([("eta",)], eta=eta)[0]


def _without_aliasing(design: Design, names: list[str]) -> Design:
    """A copy of `design` that gives the columns `names` at any rows, estimable or not."""
    twin = copy.copy(design)
    twin.names, twin.aliasing = names, None
    return twin


class MeanFunction:
    """Covariates give predictors, and predictors give the mean. Random effects are zero.

    This one serves a model whose mean is the inverse link of one linear predictor. Other models
    restate `parts`, `predictor` or `response`.

    Attributes
    ----------
    link
        The name of the link.
    categories
        The labels of the columns of `response`, if those are the probabilities of categories.
    logits
        The labels of the mean's own predictors, if it has one for each of several logits.
    linear
        Whether the predictors are linear in the parameters and alone decide the response, so
        that all of a posterior's draws can be taken at once.
    """

    categories: list[Any] | None = None
    logits: list[Any] | None = None
    linear = True

    def __init__(self, model: Any) -> None:
        self.model = model
        self.link: str = model.options.get("link") or "identity"

    # What a model may restate.

    @property
    def parts(self) -> list[str]:
        """The parts whose predictors decide the mean, with "mean" first."""
        return ["mean"]

    @property
    def designs(self) -> list[Design]:
        """The designs that those predictors read."""
        return [self.model.designs[part] for part in self.parts]

    def require_meaning(self) -> None:
        """Refuse a model that has no marginal means, and say what to use."""

    def fitted_rows(self) -> FittedRows:
        """The columns that the mean reads, in the fitted rows, and the frequency of each row."""
        return self._covariates_of(self.model.table)

    def rows(self, table: Table) -> Any:
        """What `predictor` needs of `table`."""
        return self._unchecked_model.rows_of(table)

    def predictor(self, estimate: Estimate, rows: Any) -> LinearPredictor:
        """The predictors of all the `parts`, side by side: `value` is shaped (rows, predictors)."""
        each = [self._unchecked_model.linear_predictor(estimate, rows, x) for x in self.parts]
        values = [x.value.reshape(len(x.value), -1) for x in each]
        jacobians = [
            x.jacobian.reshape(*value.shape, len(estimate.names))
            for x, value in zip(each, values, strict=True)
        ]
        return LinearPredictor(np.hstack(values), np.hstack(jacobians))

    def response(self, estimate: Estimate, eta: Array) -> Array:
        """The mean at the predictors `eta`: one column, or one for each of the `categories`."""
        return inverse_link(self.link, eta[:, :1])

    def root(self, estimate: Estimate) -> Array:
        """A root of the covariance of the parameters, and then of all else that moves the mean."""
        return estimate.root

    def response_jacobian(self, estimate: Estimate, eta: Array, jacobian: Array) -> Array:
        """The derivatives of `response`, by the chain rule from the `jacobian` of `eta`."""
        se = np.linalg.norm(jacobian.mean(axis=0) @ self.root(estimate), axis=1)
        steps = RELATIVE_STEP * (
            np.abs(eta) + np.fmin(_ERRORS_IN_SCALE * np.where(se > 0, se, 1), 1)
        )
        total: Any = 0.0
        for k, direction in enumerate(np.eye(eta.shape[1])):
            up, down = (self.response(estimate, eta + x * direction) for x in (steps, -steps))
            slope = (up - down) / (2 * steps[:, [k]])
            total = total + slope[:, :, None] * jacobian[:, [k]]
        return total

    def gaps(self, table: Table) -> Array:
        """For each aliased column, how far each row is from the span of the fitted rows.

        A linear combination of rows is estimable if the same combination of gaps is zero.
        """
        gaps = [np.empty((len(table), 0))]
        for design in self.designs:
            if (aliasing := design.aliasing) is not None:
                whole = _without_aliasing(design, aliasing.aliased + aliasing.independent)
                aliased, independent = np.hsplit(whole.matrix(table), [len(aliasing.aliased)])
                sizes = np.where(aliasing.lengths > 0, aliasing.lengths / self.model.nobs**0.5, 1)
                gaps.append((aliased - independent @ aliasing.combinations) / sizes)
        return np.hstack(gaps)

    def notes(self) -> list[str]:
        """What a reader must know about this mean."""
        label = self.model.response_label
        if self.model.response.expression.bare_column is None and self.categories is None:
            return [
                f"The results are for {label} as the formula has it, with no back-transformation."
            ]
        return []

    # What follows from it.

    def _covariates_of(self, table: Table) -> FittedRows:
        names = dict.fromkeys(name for design in self.designs for name in design.roles())
        return table.frame[list(names)], np.ones(len(table))

    @cached_property
    def _unchecked_model(self) -> Any:
        """The model with finite predictors at every row, since `gaps` judges what is estimable."""
        twin = copy.copy(self.model)
        twin.designs = {x: _without_aliasing(y, y.names) for x, y in self.model.designs.items()}
        return twin

    @cached_property
    def covariates(self) -> dict[str, Covariate]:
        """A summary of each column, from the fitted rows or from a file that was saved without."""
        model = self.model
        if model.stored_table is not None:
            return summarise(self.fitted_rows(), self.designs, model.schema)
        if "covariates" not in model.learned:
            raise DataError(
                "This needs the means of the covariates, but an earlier release saved the file "
                "with data=False. Use contrast() or predict(), or fit the model again."
            )
        return {name: Covariate(**x) for name, x in model.learned["covariates"].items()}

    def saved_covariates(self) -> dict[str, dict[str, Any]]:
        """`covariates`, as a file without the rows holds them."""
        return {name: asdict(covariate) for name, covariate in self.covariates.items()}

    def is_inverse_link(self, estimate: Estimate, predictors: int) -> bool:
        """Whether the mean is the inverse link of the first of its `predictors`, and no more."""
        if self.categories is not None:
            return False
        probe = np.full((2, predictors), [[0.3], [0.7]])
        plain = inverse_link(self.link, probe[:, :1])
        return bool(np.allclose(self.response(estimate, probe), plain, rtol=1e-12, atol=0))
