"""What the models with a family share: their options, rows, starting values and priors' scales."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from bayeslong._checks import listing, show
from bayeslong._typing import Array, Tensor
from bayeslong.design.expressions import Expression
from bayeslong.design.formula import parse_formula
from bayeslong.design.matrix import Design
from bayeslong.design.response import Response
from bayeslong.design.table import Table
from bayeslong.engine.predictors import PredictorObjective
from bayeslong.errors import DataError, OptionError
from bayeslong.families.likelihood import likelihood
from bayeslong.models.base import Model
from bayeslong.models.graph import Graph
from bayeslong.results.estimate import Estimate


class Rows:
    """The arrays of some rows, each made when first needed."""

    def __init__(self, model: "FamilyModel", table: Table) -> None:
        self.model, self.table = model, table

    @cached_property
    def matrices(self) -> dict[str, Array]:
        return {name: self.model._matrix(name, self.table) for name in self.model._likelihood.parts}

    @cached_property
    def working(self) -> dict[str, Array]:
        """The matrices in working coordinates."""
        designs = self.model._designs
        return {name: (designs[name].transform.T @ x.T).T for name, x in self.matrices.items()}

    @cached_property
    def offsets(self) -> dict[str, Any]:
        designs = self.model._designs
        return {name: designs[name].offset(self.table) for name in self.model._likelihood.parts}

    @cached_property
    def trials(self) -> Any:
        return self.model._response.trials(self.table)

    @cached_property
    def weights(self) -> Array | None:
        return self.model._response.weights(self.table)


class FamilyModel(Model):
    """A response from one of the families, with a linear predictor for each of its parts.

    It reads the options ``family`` and ``link``, and if present ``trials``, ``offset``,
    ``weights``, ``zero_inflation`` and ``dispersion``.
    """

    #: The extensions that the mean formula may use.
    _extensions: ClassVar[tuple[str, ...]] = ("s", "offset")

    def _configure(self) -> None:
        options, scope = self._options, self._scope
        zero, dispersion = options.get("zero_inflation"), options.get("dispersion", "~ 1")
        self._likelihood = likelihood(options["family"], options["link"], zero is not None)
        family = self._likelihood.family
        self._formula = parse_formula(self.formula, response=True, allow=self._extensions)
        code = str(self._formula.response)
        self._response = Response(
            code, scope, family.support, options.get("trials"), options.get("weights")
        )
        offset = options.get("offset")
        offset = None if offset is None else Expression.of_option("offset", offset, scope)
        self._designs["mean"] = Design(self._formula, scope, offset)
        spread = parse_formula(dispersion, option="dispersion")
        if family.dispersion:
            self._designs["dispersion"] = Design(spread, scope)
        elif spread.codes or spread.smooths or spread.offsets:
            raise OptionError(
                f"family={family.name!r} has no dispersion, so dispersion={dispersion!r} cannot "
                "apply. Use family='negative_binomial' or 'beta_binomial'."
            )
        if zero is not None:
            self._designs["zero"] = Design(parse_formula(zero, option="zero_inflation"), scope)

    def _levels(self) -> tuple[float, float, float]:
        """A typical mean parameter, the prior scale of its predictor, and a typical dispersion."""
        family, link = self._likelihood.family, self._likelihood.link
        y, rows = self._y, self._data
        mean = float(np.average(y, weights=rows.weights))
        if family.discrete:
            count = len(y) if rows.weights is None else rows.weights.sum()
            trials = np.average(np.broadcast_to(rows.trials, y.shape), weights=rows.weights)
            mean = (mean * count + 0.5) / (trials * count + 1.0)
        variance = float(np.average((y - mean) ** 2, weights=rows.weights))
        if not family.discrete and variance <= 1e-26 * mean**2:
            raise DataError(
                f"The response {self._response_label!r} is {y[0]:g} in every row, so it has no "
                "variance to model. Check the column."
            )
        if family.support == "real" and link.name != "identity" and mean <= 0:
            raise DataError(
                f"link={link.name!r} needs a positive mean, but {self._response_label!r} averages "
                f"{mean:g}. Use link='identity'."
            )
        spread = 0.4 if family.support == "successes" else np.sqrt(variance + family.discrete)
        unit = {"identity": spread, "inverse": 1 / max(abs(mean), 1e-300)}.get(link.name, 1.0)
        typical = {"real": variance, "positive": variance / max(mean**2, 1e-300), "count": 0.3}
        return mean, 2.5 * unit, typical.get(family.support, 0.1)

    def _learn(self, table: Table) -> None:
        mean, scale, dispersion = self._levels()
        levels = {
            "mean": (self._likelihood.link.apply(np.float64(mean)), scale),
            "dispersion": (np.log(dispersion), 2.0 if self._discrete else 3.0),
            "zero": (-1.0, 1.5),
        }
        for name in self._likelihood.parts:
            level, spread = levels[name]
            self._learn_part(name, table, level - self._data.offsets[name], spread)
        if (labels := self._response.labels(table)) is not None:
            self._learned["notes"] = [
                f"The event modelled is {self._response_label} = {show(labels[1])}, against "
                f"{listing(labels[:1])}."
            ]

    def _rows(self, table: Table) -> Rows:
        return Rows(self, table)

    def _needs(self, **options: Any) -> list[str]:
        counted = options.get("interval") == "prediction" or options.get("kind") == "count"
        return [*super()._needs(), *(self._response.trial_roles() if counted else ())]

    def _range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        support = self._likelihood.family.support
        if self._likelihood.link.name == "identity":
            return -np.inf, np.inf
        return 0.0, 1.0 if support == "successes" else np.inf

    def _fixed_objective(self) -> PredictorObjective:
        """The log-likelihood of the parts' own coefficients, with no other effects."""
        rows, fixed = self._data, {"y": self._y, "trials": self._data.trials}
        density = self._likelihood.density
        return PredictorObjective(density, rows.working, rows.offsets, fixed, rows.weights)

    def _fixed_predictors(self, estimate: Estimate, rows: Rows) -> dict[str, Array]:
        """Each part's matrix times its coefficients, plus its offset."""
        values = self._layout.split(estimate.finite)
        return {name: x @ values[name] + rows.offsets[name] for name, x in rows.matrices.items()}

    def _fixed_tensors(self, graph: Graph) -> dict[str, Tensor]:
        """`_fixed_predictors` of the fitted rows, in the graph, with their priors."""
        rows = self._data
        return {
            name: pt.dot(x, graph.coefficients(name)) + rows.offsets[name]
            for name, x in rows.working.items()
        }

    def _observe(self, graph: Graph, predictors: Mapping[str, Tensor]) -> Tensor:
        """Add the response to the graph, and give each row's weighted log-density."""
        found, rows, names = self._likelihood, self._data, list(predictors)

        def logp(y: Tensor, *values: Tensor) -> Tensor:
            density = found.logp(
                y, pt.as_tensor(np.asarray(rows.trials)), **dict(zip(names, values, strict=True))
            )
            return density if rows.weights is None else rows.weights * density

        def random(*values: Array, rng: np.random.Generator, size: Any = None) -> Array:
            return found.at(rows.trials, **dict(zip(names, values, strict=True))).draw(rng)

        return graph.observe(self._modelled(), logp, list(predictors.values()), random=random)
