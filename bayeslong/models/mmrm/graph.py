"""An MMRM as a PyMC graph."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph, Units
from bayeslong.covariance.shared_density import log_density, subject_covariances
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.graph import add_variances
from bayeslong.random_effects.laws import symmetric_beta

if TYPE_CHECKING:
    from bayeslong.models.mmrm.model import MMRM


class _GroupVariables:
    """Adds the covariance parameters of one group to a graph, in the order of ``fit.params``."""

    def __init__(self, model: "MMRM", graph: Graph, group: int) -> None:
        self.model, self.graph, self.group = model, graph, group
        self.priors, self.suffix = (
            model.covariance_priors(graph.priors),
            model.parameters.suffixes[group],
        )

    def _locator(self, where: slice | int) -> Callable[[Estimate], Array]:
        return lambda estimate: self.model.parameters.by_group(estimate.finite)[self.group, where]

    def _labels(self, kind: str, where: slice) -> tuple[list[str], list[str]]:
        """The names of the parameters `where`, and their dimension."""
        own = self.model.parameters.own_names[where]
        dim = self.graph.dimension(f"residual_{kind}_term", [x.partition("~")[2] for x in own])
        return [name + self.suffix for name in own], [dim]

    def _vector(self, kind: str, where: slice, default: Callable[..., Tensor]) -> Tensor:
        """One free vector, or one free number for each element if the user chose some priors."""
        graph, name, locate = self.graph, f"residual_{kind}{self.suffix}", self._locator(where)
        names, dims = self._labels(kind, where)
        if graph.priors.chosen.keys().isdisjoint(names):
            return graph.report(graph.free(name, default(shape=len(names)), locate, dims), names)
        elements = [
            graph.free(x, graph.prior(x, default()), self._locator(k))
            for k, x in enumerate(names, where.start)
        ]
        return graph.report(graph.deterministic(name, pt.stack(elements), dims), names)

    def sd(self) -> Tensor:
        half_normal, scale = self.graph.pm.HalfNormal.dist, np.float64(self.priors.sd_scale)
        return self._vector("sd", self.model.form.slices[0], lambda **x: half_normal(scale, **x))

    def structure(self) -> Tensor:
        """Its reported parameters."""
        graph, structure, where = self.graph, self.model.form.structure, self.model.form.slices[1]
        (low, high), pm, gap = np.array(structure.bounds), graph.pm, np.float64(self.priors.gap)
        if not structure.count:
            return pt.zeros(0, "float64")
        if np.isinf(high):
            return self._vector("range", where, lambda **x: pm.InverseGamma.dist(1.0, gap, **x))
        if structure.direct or structure.count == 1:
            return self._vector("corr", where, lambda **x: pm.Uniform.dist(low, high, **x))
        names, dims = self._labels("corr", where)
        partial = graph.free(
            f"residual_partial_corr{self.suffix}",
            symmetric_beta(structure.concentrations),
            lambda estimate: structure.free(self._locator(where)(estimate)),
            dims,
        )
        reported = structure.reported(partial[None, :])[0]
        return graph.report(
            graph.deterministic(f"residual_corr{self.suffix}", reported, dims), names
        )

    def covariances(self) -> Tensor:
        """That of each of the rows' cells."""
        form, rows, parameters = self.model.form, self.model.rows, self.model.parameters
        sd, reported, cholesky, cells = self.sd(), self.structure(), pt.zeros(0), rows.cells
        if form.blocks:
            variances, root = add_variances(
                self.graph,
                self.priors.effects[self.group],
                self._locator(form.slices[2]),
                self.suffix,
            )
            change = np.linalg.solve(parameters.unit * parameters.components.basis, variances.basis)
            cholesky = pt.stack(
                [root[key] for key in zip(*parameters.components.positions, strict=True)]
            )
            cells = rows.cells_with(rows.effects @ change)
        values = sd[None, :], reported[None, :], cholesky[None, :]
        return form.covariances(*values, cells._make(map(pt.as_tensor, cells)))[0]


def build_graph(model: "MMRM", graph: Graph) -> None:
    """Add the priors and the likelihood. The subjects, their visits and the weights are fixed."""
    rows, panel, patterns = model.rows, model.rows.panel, model.rows.patterns
    order, unsort, roots = panel.order, np.argsort(panel.order), np.sqrt(rows.weights)

    def logp(y: Tensor, mean: Tensor, cells: Tensor) -> Tensor:
        residuals = (pt.specify_shape(y, len(order)) - mean)[order] * roots
        logs = log_density(cells[rows.entry_cells], residuals, *patterns.layout) + np.log(roots)
        return logs[unsort]

    def random(mean: Array, cells: Array, rng: np.random.Generator) -> Array:
        covariances = subject_covariances(patterns, cells[rows.entry_cells], rows.weights)
        return mean + covariances.unwhiten(rng.normal(size=len(mean)))[unsort]

    mean = graph.predictor("mean", *rows.mean) + np.zeros(len(order))
    groups = range(len(model.parameters.groups))
    cells = pt.concatenate([_GroupVariables(model, graph, k).covariances() for k in groups])
    graph.observe(model.modelled_responses(), logp, [mean, cells], random)
    graph.units[model.subject] = Units(panel.subjects, panel.codes[unsort])
