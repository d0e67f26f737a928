"""The variances and correlations of random effects in a PyMC graph."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array
from bayeslong.core.graph import Graph
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.laws import Entries, Variances
from bayeslong.random_effects.priors import VariancePriors


def add_variances(
    graph: Graph, priors: VariancePriors, values: Callable[[Estimate], Array], suffix: str = ""
) -> tuple[Variances, Entries]:
    """Add ``group_sd`` and any ``group_corr``, and give the L that descends from them.

    The prior of correlated effects is no product of one for each of those, so they are then
    functions of the free variable ``group_covariance``. `values` gives the parameters at an
    estimate, and `suffix` ends their names and those of the variables.
    """
    components = priors.components
    # In this basis every default prior has the scale of the mean's, whatever part it is in.
    own, working = np.diag(priors.scales), components.basis * priors.working_scales
    basis = np.where(priors.own[:, None], own, working) / priors.scale
    size, (a, b) = components.width, components.pairs
    names = [name + suffix for name in components.names]

    def working_root(estimate: Estimate) -> Array:
        """The Cholesky factor L in `basis`, just off any boundary."""
        root = np.linalg.solve(basis, components.root(values(estimate)))
        floor = 1e-12 * (root**2).sum(axis=1) + (1e-9 * priors.scale) ** 2
        return np.linalg.cholesky(root @ root.T + np.diag(floor))

    def dims(kind: str, names: list[str]) -> list[str]:
        return [graph.dimension(f"{kind}_term", [name.partition("~")[2] for name in names])]

    def locate(estimate: Estimate) -> Array:
        root = basis @ working_root(estimate)
        diagonal = (root**2).sum(axis=1)
        return np.r_[diagonal, (root @ root.T)[a, b]] if len(a) else np.sqrt(diagonal)

    chosen = {k: graph.prior(names[k]) for k in priors.chosen}
    variances = Variances(components, basis, priors.scale, chosen, working_root(graph.pilot))
    sd_name, sd_dims = f"group_sd{suffix}", dims("sd", components.sds)
    if len(a):
        labels = dims("covariance", components.names)
        free = graph.free(f"group_covariance{suffix}", variances.law(), locate, labels)
        sd = graph.report(graph.deterministic(sd_name, pt.sqrt(free[:size]), sd_dims), names[:size])
        pairs = list(enumerate(zip(a.tolist(), b.tolist(), strict=True)))
        correlation = pt.stack([free[size + k] / pt.sqrt(free[i] * free[j]) for k, (i, j) in pairs])
        correlation = graph.deterministic(
            f"group_corr{suffix}", correlation, dims("corr", components.correlations)
        )
        graph.report(correlation, names[size:])
        value = [sd[k] ** 2 for k in range(size)]
        value += [correlation[k] * sd[i] * sd[j] for k, (i, j) in pairs]
    else:
        value = free = graph.report(graph.free(sd_name, variances.law(), locate, sd_dims), names)
    root = variances.root_of(value)
    graph.laws[free] = variances.law(root)
    return variances, root
