"""A PyMC model, with whatever the user has added to it, as a function of one flat vector."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core import laws
from bayeslong.core.graph import Graph
from bayeslong.engine.linker import link
from bayeslong.engine.rewriting import stabilised, substituted, without_checks, without_false_nans
from bayeslong.engine.tape import Tape
from bayeslong.engine.target import Target
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate


def _values(graph: Graph, estimate: Estimate) -> list[Array]:
    """The value of each free variable at `estimate`, or its initial one if that has no place."""
    model, values = graph.model, []
    known = {x: pt.as_tensor(model.rvs_to_values[x]) for x in model.observed_RVs}
    for variable in model.free_RVs:
        value = model.rvs_to_initial_values.get(variable)
        if variable in graph.locators:
            value = graph.locators[variable](estimate)
        elif value is None or isinstance(value, str | pt.TensorVariable):
            given = value if isinstance(value, pt.TensorVariable) else laws.support_point(variable)
            (value,) = link([], without_checks(substituted([given], dict(known))))()
        values.append(np.asarray(value, float))
        known[variable] = pt.constant(values[-1], dtype="float64")
    return values


def _coordinates(
    graph: Graph, estimate: Estimate, own: dict[Tensor, laws.Law]
) -> tuple[Array, ...]:
    """The coordinates of `estimate`, under PyMC's transforms unless a variable has its `own`."""
    model = graph.model
    inverses = [
        (own.get(x) or laws.law_of(x, model.rvs_to_transforms[x])).coordinates(x)
        for x in model.free_RVs
    ]
    return link(model.free_RVs, inverses)(*_values(graph, estimate))


def pymc_point(graph: Graph, estimate: Estimate) -> dict[str, Array]:
    """The values of the model's value variables at `estimate`."""
    names = [graph.model.rvs_to_values[x].name for x in graph.model.free_RVs]
    values = _coordinates(graph, estimate, {})
    return {name: np.array(x, float) for name, x in zip(names, values, strict=True)}


class FlatModel:
    """The graph's model as it now stands, in the coordinates of each variable's law.

    Attributes
    ----------
    point, start, shared
        The vector of all coordinates, its value at the pilot, and how many are not local.
    unknown
        Which coordinates are those of hyperparameters, or of variables that the user added.
    log_priors, log_jacobians
        By the name of each free variable.
    rows
        The log-likelihood of each row of the response, if there is one.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, model = graph, graph.model
        for variable in model.free_RVs:
            if not variable.dtype.startswith("float"):
                raise OptionError(
                    f"The variable {variable.name!r} is discrete, so NUTS cannot sample it. Sum it "
                    "out, or sample model.pymc_model with pm.sample."
                )
        # A pilot may lie outside a hierarchical prior's range, and then has no coordinate.
        starts = [
            np.where(np.isfinite(x), x, 0.0) for x in _coordinates(graph, graph.pilot, graph.laws)
        ]
        order = np.argsort([x.name in graph.local for x in model.free_RVs], kind="stable")
        self.start = np.concatenate([starts[k] for k in order], axis=None)
        self.shared = sum(starts[k].size for k in order[: len(order) - len(graph.local)])
        located = [model.free_RVs[k] in graph.locators for k in order]
        self.unknown = ~np.repeat(located, [starts[k].size for k in order])
        self.point = pt.tensor(dtype="float64", shape=self.start.shape)
        ends = dict(zip(order, np.cumsum([starts[k].size for k in order]), strict=True))
        self._known = {x: pt.as_tensor(model.rvs_to_values[x]) for x in model.observed_RVs}
        self.log_priors: dict[str, Tensor] = {}
        self.log_jacobians: dict[str, Tensor] = {}
        for k, (variable, start) in enumerate(zip(model.free_RVs, starts, strict=True)):
            z = self.point[int(ends[k] - start.size) : int(ends[k])].reshape(start.shape)
            self._add(variable, pt.specify_shape(z, start.shape))
        self.rows = None
        if graph.response is not None:
            response = graph.response.variable
            (self.rows,) = self.expressions([graph.pm.logp(response, self._known[response])])

    def expressions(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The model's `tensors` in terms of `point`."""
        return substituted(tensors, self._known)

    def _detached(self, tensor: Tensor) -> Tensor:
        """`tensor`, with the model's other variables as inputs, which no rewrite then touches."""
        inputs = {x: x.type() for x in self.graph.model.basic_RVs if x is not tensor}
        self._known |= {new: self._known[old] for old, new in inputs.items() if old in self._known}
        return substituted([tensor], inputs)[0]

    def _add(self, variable: Tensor, z: Tensor) -> None:
        transform = self.graph.model.rvs_to_transforms[variable]
        law = self.graph.laws.get(variable) or laws.law_of(self._detached(variable), transform)
        *mapped, implied = law.at(z)
        value, logp, jacobian, *exact = self.expressions([*mapped, *implied.values()])
        self._known |= {variable: value, **dict(zip(implied, exact, strict=True))}
        self.log_priors[variable.name], self.log_jacobians[variable.name] = logp, jacobian

    def log_prior(self, names: Sequence[str]) -> Tensor:
        """The prior log-density of the coordinates of these variables."""
        return sum(self.log_priors[name].sum() + self.log_jacobians[name] for name in names)

    @cached_property
    def target(self) -> Target:
        graph, model = self.graph, self.graph.model
        terms = [x for x in model.potentials if x.name not in graph.added]
        for x in (x for x in model.potentials if x.name in graph.added):
            terms += stabilised([self._detached(x)])
        for x in (x for x in model.observed_RVs if x.name in graph.added):
            terms.append(laws.log_density(self._detached(x), self._known[x]))
        terms = self.expressions(terms) + ([] if self.rows is None else [self.rows])
        total = pt.add(self.log_prior(list(self.log_priors)), *(x.sum() for x in terms))
        gradient = pytensor.grad(total, self.point)
        if graph.adds_density or graph.priors.chosen:  # our own densities need no such care
            total, gradient = without_false_nans([total, gradient])
        return Target(self.point, total, gradient, self.start, self.shared)

    def tape(self, tensors: Sequence[Tensor]) -> Tape:
        """What evaluates the model's `tensors` at values of `point`."""
        return Tape(self.point, self.expressions(tensors), self.start)
