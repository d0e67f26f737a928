"""An MMRM as a PyMC graph."""

from typing import Any

from bayeslong.errors import EstimationError


def build_graph(model: Any, graph: Any) -> None:
    raise EstimationError("An MMRM cannot be sampled yet.")
