"""The single-index mixed model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayeslong._checks import choose
from bayeslong._typing import Array, Frame
from bayeslong.core.graph import Graph
from bayeslong.core.layout import parameter_vector
from bayeslong.core.model import Model
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glmm import graph as mixed_graph
from bayeslong.models.single_index import graph as graphs
from bayeslong.models.single_index import nesting
from bayeslong.models.single_index.core import IndexModel
from bayeslong.models.single_index.results import SingleIndexFit
from bayeslong.models.single_index.term import LABEL


class SingleIndexModel(IndexModel):
    """A curve of one combination of covariates, with linear terms and group effects.

    The model of Chen (2010, chapter 3) is ``link(mean) = f(x' alpha) + w' beta + z' b``. The
    direction alpha has length one and a positive first component, f is a penalised spline, and the
    effects b are normal.

    Parameters
    ----------
    formula
        As for `GLMM`, with one term ``index(x1, x2, ...)``; group terms are optional. The index
        takes the options ``knots=10`` (at its quantiles), ``degree=2`` and ``penalty=None``.
    data
        A pandas or polars frame.
    family, link, trials, offset, priors, missing
        As for `GLMM`. The prior of the direction is uniform among the whitened covariates.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.simulate.sine_bump(random_seed=1)
    >>> model = bl.SingleIndexModel("y ~ index(x1, x2, x3) + (1 | group)", data, family="poisson")
    >>> model.fit().direction.round(1).tolist()
    [0.6, 0.6, 0.6]
    """

    fit_class = SingleIndexFit
    response_caches: ClassVar[tuple[str, ...]] = (*IndexModel.response_caches, "_reference")

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        family: str = "gaussian",
        link: str | None = None,
        trials: str | None = None,
        offset: str | None = None,
        priors: Any = None,
        missing: str = "drop",
    ) -> None:
        super().__init__(
            formula,
            data,
            priors=priors,
            missing=missing,
            family=family,
            link=link,
            trials=trials,
            offset=offset,
        )

    def fit(self, *, method: str | None = None, cov_type: str = "model") -> SingleIndexFit:
        """Estimate the parameters, or find their posterior mode if the model was given priors.

        Parameters
        ----------
        method
            "reml", the default without priors, maximises the restricted likelihood over the
            direction, the smoothness and the variances. "ml" keeps that smoothness and maximises
            the penalised likelihood, so that the fit compares with others of ``method="ml"``.
        cov_type
            "model", or "robust" for a sandwich that allows for a wrong variance of each row. That
            takes the group terms as right: it is not robust to clusters.
        """
        usual = "reml" if self.user_priors is None else "ml"
        method = usual if method is None else choose("method", method, ("reml", "ml"))
        if method == "reml" != usual:
            raise OptionError(
                "method='reml' takes no priors. Leave method out for the posterior mode, or build "
                "the model with priors=None."
            )
        cov_type = choose("cov_type", cov_type, ("model", "robust"))
        return self._fitted(method=method, cov_type=cov_type)

    @cached_property
    def _reference(self) -> Estimate:
        """The restricted fit, whose knots every fit of this model shares."""
        return self._restricted(None, robust=False)

    def _given(self, params: Any) -> Estimate:
        reference = self._reference
        values = parameter_vector(params, reference.names)
        if not np.isclose(length := np.linalg.norm(values[self.turning]), 1, atol=1e-3):
            raise OptionError(f"In params, the direction must have length 1, not {length:g}.")
        super()._given(np.delete(values, self.turning))
        return replace(reference, values=values, private={})

    def loglike(self, params: Any) -> float:
        """The log-likelihood at `params`, with the group effects integrated out and no penalty.

        The curve's coefficients refer to the knots of this model's fit, on the standardised index.
        """
        estimate = self._given(params)
        return self._at(self.pose(estimate)).objective()(self.working_point(estimate)).value

    def embedding(self, smaller: Model) -> tuple[None, str]:
        return None, nesting.caveat(smaller, self)

    def _build(self, graph: Graph) -> None:
        graphs.build(self, graph)

    def at_draw(self, estimate: Estimate, draw: Mapping[str, Array]) -> Estimate:
        return mixed_graph.at_draw(self, estimate, draw)

    def curve_draws(self, template: Estimate, params: Array) -> dict[str, tuple[pd.Index, Array]]:
        grid = pd.Index(np.linspace(-2, 2, 100), name="standardised index")
        curve = (
            params[:, self.index_term.where] @ self.pose(template).basis.columns(grid.to_numpy()).T
        )
        others = {x: self._spline_draws(x, params) for x in self.layout.curves if x != LABEL}
        return {LABEL: (grid, curve), **others}

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        return super().discrepancies() | mixed_graph.discrepancies(self)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  The direction is uniform among the whitened covariates"
