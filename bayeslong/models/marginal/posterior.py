"""The empirical-likelihood posterior of a marginal model (Lazar 2003): its mode and its graph."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayeslong._messages import warn
from bayeslong.core import estimation
from bayeslong.core.graph import Graph
from bayeslong.core.layout import Layout
from bayeslong.core.priors import Priors
from bayeslong.engine.newton import restricted, ridge
from bayeslong.errors import EstimationError, InferenceWarning
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal.empirical import EmpiricalObjective, log_ratio
from bayeslong.models.marginal.equations import EstimatingEquations, scores
from bayeslong.models.marginal.scoring import EvaluatedEquations

POSTERIOR_NAME = "the empirical-likelihood posterior"
POSTERIOR = (
    f"{POSTERIOR_NAME}: the priors times the plain empirical likelihood of the "
    "subjects' estimating functions, with the working correlation held at its GEE estimate"
)


def _with_fixed_penalties(layout: Layout, penalties: Iterable[float]) -> Layout:
    """`layout`, with the penalties of its penalised curves fixed."""
    part, by_label = layout.parts["mean"], dict(zip(layout.penalties, penalties, strict=True))
    blocks = [replace(x, penalty=by_label.get(x.label, x.penalty)) for x in part.blocks]
    return Layout([replace(part, blocks=blocks)])


def posterior_mode(
    layout: Layout, solution: EvaluatedEquations, gee: Estimate, priors: Priors | None
) -> Estimate:
    """The maximum of the plain empirical likelihood, times any `priors` and spline penalties.

    The correlation and the smoothness stay as in `gee`, the estimate at `solution`.
    """
    objective = EmpiricalObjective(solution.equations, solution.inverse)
    if not objective(solution.point).finite:
        raise EstimationError(
            "The empirical likelihood is zero at the penalised GEE estimate, since there are "
            "too few subjects for so many spline coefficients. Use fewer knots."
        )
    penalties = [gee.extras["smooths"][label]["penalty"] for label in layout.penalties]
    layout, point = _with_fixed_penalties(layout, penalties), solution.point
    if priors is not None and not priors(point).finite:
        # The priors' own start may lie outside the convex hull. So start from the mode under the
        # normal approximation to the likelihood, which is positive everywhere.
        whiten = np.linalg.inv(layout.working(gee.root))
        normal = restricted(lambda z: ridge(z, np.ones(len(z))), -whiten @ point, whiten)
        point = estimation.solve(layout, normal, point, priors.softened(1.0)).point
        if not objective(point).finite:
            raise EstimationError(
                "The empirical likelihood is zero near the closest values that the priors "
                "allow, so the data contradict them. Widen the priors' ranges."
            )
    note = f"The mode and its curvature are those of {POSTERIOR}."
    return estimation.solve(layout, objective, point, priors).estimate(
        llf=None,
        errors="curvature of the log empirical likelihood" + " and priors" * bool(priors),
        notes=[note] * bool(priors),
        extras={key: gee.extras[key] for key in ("alpha", "scale")} | {"qic": np.nan},
    )


def add_empirical_likelihood(graph: Graph, equations: EstimatingEquations) -> None:
    """Add the coefficients and their empirical likelihood to `graph`."""
    inverse = equations.correlation.inverse(graph.pilot.extras["alpha"])
    part, order = graph.priors.layout.parts["mean"], equations.panel.order
    to_working, unsort = np.linalg.inv(part.transform), np.argsort(order)
    matrix, offset, y, *fixed = equations.data(inverse)
    row = "row"
    if equations.dropout_weights is not None:  # the equations have rows for missed visits too
        row = graph.dimension("scheduled_visit", range(len(y)))
    dims = [row, graph.dimension("mean_term", part.columns)]
    rows = [
        pt.dot(graph.data("mean_design", matrix[unsort] @ to_working, dims), part.transform),
        pt.zeros(len(y), "float64") + graph.offset("mean", offset[unsort], row),
        graph.data("response_data", y[unsort], [row]),
    ]
    data = [pt.specify_shape(x, (len(y), None)[: x.ndim])[order] for x in rows]
    point = pt.dot(to_working, graph.coefficients("mean"))
    g = scores(equations.likelihood, point, [*data, *map(pt.as_tensor, fixed)])
    graph.pm.Potential("empirical_likelihood", log_ratio(g))
    graph.notes.append(f"This is {POSTERIOR}.")
    for doubt in graph.pilot.extras.get("doubts", ()):  # such as extreme weights for dropout
        graph.notes.append(doubt)
        warn(doubt, InferenceWarning)
    graph.no_likelihood = (
        "An empirical likelihood weighs all the subjects together: it is not a product of "
        "densities, so it has no pointwise log-likelihood and no predictive distribution. "
        "Compare marginal models by fit.test(), fit.qic or bl.select.scad."
    )
