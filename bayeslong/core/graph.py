"""Building a model's PyMC graph, in the user's names and units."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt

from bayeslong._messages import listing
from bayeslong._typing import Array, Indices, Tensor
from bayeslong.core.coefficients import PartPrior
from bayeslong.core.laws import Law, as_distribution, with_fresh_generators
from bayeslong.core.layout import Part, qualified
from bayeslong.core.priors import Priors
from bayeslong.core.scalar_prior import random_arguments
from bayeslong.design.matrix import Block
from bayeslong.engine import compat
from bayeslong.engine.rewriting import substituted
from bayeslong.inference.estimate import Estimate

Locator = Callable[[Estimate], Any]
#: Draws responses, from the arrays of a likelihood's inputs and then ``rng``.
Simulator = Callable[..., Array]


def variable_name(text: Any) -> str:
    """A user's text as the name of a variable or dimension, which netCDF can store."""
    return str(text).replace("/", "∕").replace("::", ":").strip() or "unnamed"


class Units(NamedTuple):
    """What LOO may leave out: the `labels` of the units, and the unit of each row.

    A unit's log-likelihood is the sum of its rows', unless `log_likelihoods` gives an array (draws,
    units) from the draws of the model's variables, each shaped (draws, ...).
    """

    labels: pd.Index
    codes: Indices
    log_likelihoods: Callable[[dict[str, Array]], Array] | None = None


class Response(NamedTuple):
    """The observed `variable`. `replicate` makes the posterior predictive draws from `inputs`."""

    variable: Tensor
    inputs: Sequence[Tensor]
    replicate: Simulator


def _with_leading_axes(simulate: Simulator, core: Sequence[int], by_row: bool) -> Simulator:
    """`simulate`, for inputs that have any axes before their `core` ones, such as draws.

    One that works `by_row` takes them all at once, as further rows.
    """

    def random(*inputs: Array, rng: np.random.Generator, size: Any = None) -> Array:
        splits = [np.ndim(x) - ndim for x, ndim in zip(inputs, core, strict=True)]
        shapes = [(np.shape(x)[:k], np.shape(x)[k:]) for x, k in zip(inputs, splits, strict=True)]
        leading = np.broadcast_shapes(*(x for x, _ in shapes), () if size is None else tuple(size))
        flat = [
            np.broadcast_to(x, (*leading, *own)).reshape(int(np.prod(leading)), *own)
            for x, (_, own) in zip(inputs, shapes, strict=True)
        ]
        if by_row:
            return np.reshape(simulate(*flat, rng=rng), leading)
        draws = [simulate(*values, rng=rng) for values in zip(*flat, strict=True)]
        return np.reshape(draws, (*leading, -1))

    return random


class Graph:
    """A `pm.Model` with the dimension "row", to which `build` adds the priors and the likelihood.

    The free variables are the reported ones, the data are `pm.Data`, and the likelihood is an
    observed variable, so that PyMC's own functions apply to the model and its draws.

    Attributes
    ----------
    pilot
        A fit under proper priors, from which coordinates are scaled.
    laws, locators
        By free variable: how our sampler sees it, if not as PyMC does; its value at an estimate.
    sources, names
        The variables that hold the parameters, and the names of those, in order.
    local
        Free variables with an element for each group, which ``save(data=False)`` leaves out.
    marginal
        If `local` variables can be integrated out, the log-likelihood at each row of parameters.
    units
        What LOO may leave out, by name, with the default first.
    no_likelihood
        Why there are no `units`, if there are none.
    notes
        Sentences for ``posterior.check()``.
    """

    def __init__(
        self, priors: Priors, pilot: Estimate, rows: pd.Index, build: Callable[["Graph"], None]
    ) -> None:
        self.pm = compat.pymc()
        self.model = self.pm.Model(model=None)
        self.priors, self.pilot = priors, pilot
        self.laws: dict[Tensor, Law] = {}
        self.locators: dict[Tensor, Locator] = {}
        self.fitted_data: dict[str, Array] = {}
        self.response: Response | None = None
        self.sources: list[str] = []
        self.names: list[str] = []
        self.local: list[str] = []
        self.marginal: Callable[[Array], Array] | None = None
        self.units: dict[str, Units] = {}
        self.no_likelihood = ""
        self.notes: list[str] = []
        if strained := priors.strained(dict(zip(pilot.names, pilot.finite, strict=True))):
            self.notes.append(
                f"The data pull {listing(strained)} far into the tail of the default prior, which "
                "therefore holds the posterior back. Compare it with a fit without priors, or give "
                "a wider prior."
            )
        self._hyperparameters: dict[Tensor, Tensor] = {}
        with self.model:
            self.dimension("row", rows)
            build(self)
        self._own = set(self.model.named_vars)

    @property
    def added(self) -> set[str]:
        """The names of whatever the user has added to the model."""
        return self.model.named_vars.keys() - self._own

    @property
    def adds_density(self) -> bool:
        """Whether that includes a random variable or a potential."""
        return any(x.name in self.added for x in (*self.model.basic_RVs, *self.model.potentials))

    def unused(self, name: Any, suffix: str = "_", *reserved: str) -> str:
        """`name`, with `suffix` added until no variable or dimension has it."""
        name, taken = variable_name(name), {*self.model.named_vars, *self.model.coords}
        while name in taken or name in ("chain", "draw", *reserved):
            name += suffix
        return name

    def dimension(self, name: str, labels: Iterable[Any]) -> str:
        """Add a named coordinate, unless it is there."""
        if (name := variable_name(name)) not in self.model.coords:
            self.model.add_coord(name, list(labels))
        return name

    def data(self, name: str, values: Any, dims: Sequence[str] = ()) -> Tensor:
        """Add `values` as `pm.Data`, at full precision. One number stays a constant."""
        if not np.ndim(values):
            return pt.constant(values, dtype="float64")
        name, values = self.unused(name), np.array(values, order="C")
        self.fitted_data[name] = values
        variable = pytensor.shared(values, name=name)
        self.model.register_data_var(variable, dims=tuple(dims) or None)
        return variable

    def prior(self, name: str, default: Tensor = None) -> Tensor:
        """A copy of the user's prior for the parameter `name`, or else the `default`.

        Its random arguments become free variables, each once however many priors share it.
        """
        chosen = self.priors.chosen.get(name)
        return default if chosen is None else self._copied(chosen, name)

    def _copied(self, prior: Tensor, name: str) -> Tensor:
        arguments = random_arguments(prior)
        for argument in arguments:
            if argument not in self._hyperparameters:
                copy = self._copied(argument, name)
                label = self.unused(argument.name or f"prior({name})", "'")
                self._hyperparameters[argument] = self.model.register_rv(copy, label)
        copy = with_fresh_generators(prior, arguments)
        return substituted([copy], {x: self._hyperparameters[x] for x in arguments})[0]

    def free(
        self, name: str, prior: Law | Tensor, locate: Locator, dims: Sequence[str] = ()
    ) -> Tensor:
        """Add a free variable, from a law or a ``.dist()``, whose value `locate` finds."""
        options: dict[str, Any] = {"dims": tuple(dims) or None}
        distribution = prior
        if isinstance(prior, Law):
            start = np.asarray(locate(self.pilot), float)
            earlier = [*self.model.free_RVs, *self.model.deterministics]
            distribution, transform = as_distribution(prior, start, earlier)
            options["default_transform"] = transform
        variable = self.model.register_rv(distribution, variable_name(name), **options)
        self.locators[variable] = locate
        if isinstance(prior, Law):
            self.laws[variable] = prior
        return variable

    def deterministic(self, name: str, value: Tensor, dims: Sequence[str] = ()) -> Tensor:
        """Show `value` in ``idata``. Build on the result, so that `pm.do` can reach it."""
        return self.pm.Deterministic(variable_name(name), value, dims=tuple(dims) or None)

    def report(self, variable: Tensor, params: Sequence[str]) -> Tensor:
        """Say that the elements of `variable` are the next `params` of ``fit.params``."""
        self.sources.append(variable.name)
        self.names += params
        return variable

    def _curve(self, part: Part, block: Block) -> tuple[Indices, Tensor, float]:
        """A curve's penalised columns, the standard deviation of those, and the pilot's."""
        label = qualified(part.name, block.label)

        def coefficient_sd(estimate: Estimate) -> float:
            return float(estimate.extras["smooths"][label]["penalty"] ** -0.5)

        sd = pt.constant(coefficient_sd(self.pilot), dtype="float64")
        if block.penalty is None:
            key, default = f"sd({label})", self.pm.HalfNormal.dist(Priors.roughness(part, block))
            sd = self.free(key, self.prior(key, default), coefficient_sd)
        return block.penalised, sd, coefficient_sd(self.pilot)

    def coefficients(self, name: str, ordered: Sequence[Indices] = ()) -> Tensor:
        """Add one part's coefficients, on the scale of ``fit.params``, with their priors.

        Each of `ordered` is a set of columns whose working coordinates increase, in place of the
        part's own one set.
        """
        layout = self.priors.layout
        part, where = layout.parts[name], layout.slices[name]
        if not part.columns:
            return pt.zeros(0, dtype="float64")
        ordered = ordered or [np.array(part.ordered)] * (len(part.ordered) > 1)
        pilot, root, shift = self.pilot.finite[where], self.pilot.root[where], None
        for other, span in layout.slices.items():
            if other != name and (crossing := layout.transform[where, span]).any():
                crossing = crossing @ np.linalg.inv(layout.parts[other].transform)
                shift = pt.dot(crossing, self.model[f"{other}_coef"])
                moved = crossing * [[x not in self.priors.chosen] for x in part.names]
                pilot = pilot - moved @ self.pilot.finite[span]
                root = root - moved @ self.pilot.root[span]
        working = np.linalg.solve(part.transform, root)
        if not np.isfinite(working).all() or np.linalg.matrix_rank(working) < len(working):
            root = 0.05 * part.scale * part.transform
        curves = [self._curve(part, block) for block in part.blocks if len(block.penalised)]
        chosen = {k: self.prior(x) for k, x in enumerate(part.names) if x in self.priors.chosen}
        law = PartPrior(part, self.priors, pilot, root, curves, chosen, shift, ordered).law()
        dims = [self.dimension(f"{name}_term", part.columns)]
        variable = self.free(f"{name}_coef", law, lambda estimate: estimate.finite[where], dims)
        return self.report(variable, part.names)

    def design(self, name: str, matrix: Array, rows: str, columns: Sequence[str]) -> Tensor:
        """Add a design `matrix` as the data ``{name}_design``, with `rows` as its dimension.

        A lone constant needs no data, and is given as a single row, which broadcasts.
        """
        if not matrix.shape[1] or (matrix.shape[1] == 1 and (matrix == 1).all()):
            return pt.constant(matrix[:1], dtype="float64")
        # With several logits, each column has a coefficient in each of them.
        part = self.priors.layout.parts.get(name)
        kind = "column" if part and list(columns) != part.columns else "term"
        return self.data(
            f"{name}_design", matrix, [rows, self.dimension(f"{name}_{kind}", columns)]
        )

    def offset(self, name: str, values: Any, rows: str = "row") -> Any:
        """Add one part's offset as data, unless it is zero."""
        return self.data(f"{name}_offset", values, [rows]) if np.any(values) else 0.0

    def predictor(self, name: str, matrix: Array, offset: Any, rows: str = "row") -> Tensor:
        """Add one part's coefficients and data, and give its linear predictor.

        That has length one if it is the same in every row.
        """
        design = self.design(name, matrix, rows, self.priors.layout.parts[name].columns)
        return pt.dot(design, self.coefficients(name)) + self.offset(name, offset, rows)

    def observe(
        self,
        y: pd.Series,
        logp: Callable[..., Tensor],
        inputs: Sequence[Tensor],
        random: Simulator,
        *,
        by_row: bool = False,
        replicate: Simulator | None = None,
    ) -> None:
        """Add the response, whose rows have the log-densities ``logp(y, *inputs)``.

        Parameters
        ----------
        random
            Draws the whole response, as ``random(*inputs, rng=rng)``.
        by_row
            Whether the rows are independent, with the rows on the first axis of every input.
        replicate
            What a posterior predictive check draws, if not `random`.
        """
        name, dims = self.unused(y.name, "_observed"), ["row"]
        observed = self.data(f"{name}_data", y.to_numpy(float), dims)
        # The last input gives the number of rows, which no other need have.
        rows = pt.zeros((self.model.dim_lengths["row"],), dtype="float64")
        inputs = [*map(pt.as_tensor, inputs), rows]
        core = [x.ndim - by_row for x in inputs]
        axes = [",".join(f"a{k}_{axis}" for axis in range(ndim)) for k, ndim in enumerate(core)]

        def simulator(draw: Simulator) -> Simulator:
            return _with_leading_axes(lambda *x, rng: draw(*x[:-1], rng=rng), core, by_row)

        distribution = self.pm.CustomDist.dist(
            *inputs,
            logp=lambda value, *x: logp(value, *x[:-1]),
            random=simulator(random),
            signature=f"({'),('.join(axes)})->({axes[-1]})",
            dtype="float64",
            class_name="Likelihood",
        )
        variable = self.model.register_rv(distribution, name, observed=observed, dims=tuple(dims))
        self.response = Response(variable, inputs, simulator(replicate or random))

    def leave_out_rows(self) -> None:
        """Let LOO leave out single rows, after any `units` so far."""
        labels = pd.Index(self.model.coords["row"])
        self.units["row"] = Units(labels, np.arange(len(labels)))
