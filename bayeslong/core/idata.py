"""Draws as the groups of ArviZ's schema."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayeslong._typing import Array, Tensor
from bayeslong.core.flat import FlatModel
from bayeslong.core.graph import Graph, variable_name
from bayeslong.engine.linker import link
from bayeslong.engine.rewriting import generators, without_checks
from bayeslong.errors import OptionError

#: Simulated responses are thinned, and log-likelihoods by row beside those by subject are left
#: out, to stay within this many numbers.
PREDICTIVE_CELLS = 20_000_000
#: Work on rows goes through the draws in batches of about this many numbers.
_BATCH_CELLS = 100_000


def dataset(
    graph: Graph, arrays: Mapping[str, Array], leading: Sequence[str], step: int = 1
) -> Any:
    """Values of the model's variables, which begin with the dimensions `leading`."""
    import xarray

    model, variables, coords = graph.model, {}, {}
    for name, values in arrays.items():
        axes = values.ndim - len(leading)
        own = (model.named_vars_to_dims.get(name) or [None] * axes)[:axes]
        dims = [*leading, *(dim or f"{name}_dim_{k}" for k, dim in enumerate(own))]
        for dim, size in zip(dims, values.shape, strict=True):
            labels = model.coords.get(dim)
            coords[dim] = np.arange(size) * (step if dim == "draw" else 1)
            coords[dim] = coords[dim] if labels is None else np.asarray(labels)
        variables[name] = dims, values
    return xarray.Dataset(variables, coords, attrs={"inference_library": "bayeslong"})


def drawn(graph: Graph, flat: Mapping[str, Array], chains: int, step: int = 1) -> Any:
    """A dataset of arrays whose first axis holds the draws of one chain after another."""
    arrays = {name: x.reshape(chains, len(x) // chains, *x.shape[1:]) for name, x in flat.items()}
    return dataset(graph, arrays, ("chain", "draw"), step)


def reported(graph: Graph) -> list[Tensor]:
    """The variables of a posterior: the parameters first, and then the rest."""
    model = graph.model
    others = [x for x in (*model.free_RVs, *model.deterministics) if x.name not in graph.sources]
    return [*(model[name] for name in graph.sources), *others]


def data(graph: Graph) -> dict[str, Any]:
    """The groups ``observed_data`` and ``constant_data``, where the model has them."""
    model = graph.model
    values = [model.rvs_to_values[x] for x in model.observed_RVs]
    constants = [x for x in model.data_vars if x not in values]
    arrays = iter(link([], [*values, *constants])())
    named = {
        group: {x.name: np.array(next(arrays)) for x in variables}
        for group, variables in (
            ("observed_data", model.observed_RVs),
            ("constant_data", constants),
        )
    }
    return {group: dataset(graph, arrays, ()) for group, arrays in named.items() if arrays}


def values_at(flat: FlatModel, variables: Sequence[Tensor], points: Array) -> dict[str, Array]:
    """The draws of named `variables` at each row of `points`."""
    values = flat.tape(variables).at_each(points)
    return {x.name: y.astype(x.dtype, copy=False) for x, y in zip(variables, values, strict=True)}


def _batches(graph: Graph, draws: int) -> Iterator[slice]:
    size = max(_BATCH_CELLS // len(graph.model.coords["row"]), 1)
    return (slice(first, first + size) for first in range(0, draws, size))


def _replicated(graph: Graph, inputs: Sequence[Array], rng: np.random.Generator) -> Array:
    """A response for each draw of its `inputs`."""
    assert graph.response is not None
    with np.errstate(all="ignore"):
        return graph.response.replicate(*inputs, rng=rng).astype(float, copy=False)


def with_integers(group: Any, name: str) -> Any:
    """`group` with a discrete response in the integers that ArviZ expects, if those can hold it."""
    values = group[name].to_numpy()
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    return group.assign({name: (group[name].dims, whole)}) if (whole == values).all() else group


def predictive(flat: FlatModel, points: Array, rng: np.random.Generator) -> Any:
    """Replicates of the response at `points`, which are shaped (chain, draw, coordinate)."""
    graph, (chains, draws, size) = flat.graph, points.shape
    assert graph.response is not None
    step = -(-chains * draws * len(graph.model.coords["row"]) // PREDICTIVE_CELLS)
    tape, points = flat.tape(graph.response.inputs), points[:, ::step].reshape(-1, size)
    values = [
        _replicated(graph, tape.at_each(points[x]), rng) for x in _batches(graph, len(points))
    ]
    return drawn(graph, {graph.response.variable.name: np.concatenate(values)}, chains, step)


def _unit_dimension(graph: Graph, unit: str) -> str:
    taken = variable_name(unit) in (*graph.model.named_vars, "chain", "draw")
    return variable_name(unit) + "_unit" * taken


def with_units(group: Any, graph: Graph, unit: str) -> Any:
    """A `group` by row, indexed also by each row's unit.

    ArviZ then refuses to cross its rows with the units of the log-likelihoods.
    """
    (labels, codes, _), dim = graph.units[unit], _unit_dimension(graph, unit)
    return group.assign_coords({dim: ("row", np.asarray(labels)[codes])}).set_xindex(dim)


def log_likelihood(flat: FlatModel, points: Array, draws: dict[str, Array], unit: str) -> Any:
    """The log-likelihoods of each `unit`, at `points` shaped (chain, draw, coordinate).

    Those by subject are the group's one variable, so that ArviZ's LOO leaves out subjects. Those by
    row then come as a coordinate with the response's name, where ``loo_pit`` looks for them.
    """
    graph, (labels, codes, integrated) = flat.graph, flat.graph.units[unit]
    assert graph.response is not None
    name, chains, points = graph.response.variable.name, len(points), np.concatenate(points)
    keep_rows = unit == "row" or len(points) * len(codes) <= PREDICTIVE_CELLS
    tape, rows, totals = flat.tape([flat.rows]), [], []
    for batch in _batches(graph, len(points)) if keep_rows or not integrated else ():
        (logs,) = tape.at_each(points[batch])
        rows += [logs] * keep_rows
        if unit != "row" and not integrated:
            totals += [np.bincount(codes, x, len(labels)) for x in logs]
    by_row = drawn(graph, {name: np.concatenate(rows)}, chains) if rows else {}
    if unit == "row":
        return by_row
    dim = _unit_dimension(graph, unit)
    logs, by_unit = integrated(draws) if integrated else np.array(totals), f"{name}_by_{dim}"
    group = drawn(graph, {by_unit: logs}, chains).rename({f"{by_unit}_dim_0": dim})
    return group.assign_coords({dim: np.asarray(labels), **by_row})


def prior(graph: Graph, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    """The groups ``prior`` and, if the model can simulate, ``prior_predictive``."""
    variables, response = reported(graph), graph.response
    outputs = without_checks([*variables, *(response.inputs if response else ())])
    streams, samples = generators(outputs), []
    function = link(streams, outputs)
    step = -(-draws * len(graph.model.coords["row"]) // PREDICTIVE_CELLS)
    for k in range(draws):
        try:
            values = function(*rng.spawn(len(streams)))
        except NotImplementedError as error:
            raise OptionError(
                f"A prior cannot be drawn from ({error}). Give a proper one."
            ) from None
        samples.append([*values[: len(variables)], None])
        if response and not k % step:
            samples[-1][-1] = _replicated(graph, [x[None] for x in values[len(variables) :]], rng)
    *columns, replicates = zip(*samples, strict=True)
    named = {x.name: np.array(column) for x, column in zip(variables, columns, strict=True)}
    groups = {"prior": drawn(graph, named, 1)}
    if response:
        simulated = {response.variable.name: np.concatenate(replicates[::step])}
        groups["prior_predictive"] = drawn(graph, simulated, 1, step)
    return groups
