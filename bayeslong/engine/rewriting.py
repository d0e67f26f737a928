"""Copying a PyTensor graph with some variables replaced, and making it numerically stable."""

from collections.abc import Iterable, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.math import local_div_switch_sink, local_mul_switch_sink

from bayeslong._typing import Tensor
from bayeslong.engine.compat import pymc


def substituted(outputs: Sequence[Tensor], replacements: dict[Tensor, Tensor]) -> list[Tensor]:
    """`outputs` with `replacements` made. The originals are left as they were.

    Each copied variable is added to `replacements`, so that later calls share it.
    """
    outputs = [pt.as_tensor(x) for x in outputs]
    for node in toposort(outputs, blockers=list(replacements)):
        inputs = [replacements.get(x, x) for x in node.inputs]
        if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            copies = node.clone_with_new_inputs(inputs, strict=False).outputs
            for old, new in zip(node.outputs, copies, strict=True):
                replacements.setdefault(old, new)
    return [replacements.get(x, x) for x in outputs]


def is_random(variable: Tensor) -> bool:
    """Whether `variable` is itself a draw from a distribution."""
    node = variable.owner
    takes_generator = node is not None and any(isinstance(x.type, RandomType) for x in node.inputs)
    return takes_generator and not isinstance(variable.type, RandomType)


def random_parents(outputs: Iterable[Tensor]) -> list[Tensor]:
    """The random variables on which `outputs` depend, other than through another one."""
    outputs = list(outputs)
    variables = [x for x in ancestors(outputs) if is_random(x)]
    return [x for x in ancestors(outputs, blockers=variables) if is_random(x)]


def generators(outputs: Iterable[Tensor], blockers: Sequence[Tensor] = ()) -> list[Tensor]:
    """The random generators behind `outputs`, other than those behind `blockers`."""
    behind = ancestors(list(outputs), blockers=blockers)
    return [x for x in behind if x.owner is None and isinstance(x.type, RandomType)]


@node_rewriter([pt.log])
def _log_erfc(_: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """A form of log(erfc(x)) whose derivatives, unlike PyTensor's, last far into the tail."""
    inner = node.inputs[0].owner
    if inner is None or not isinstance(getattr(inner.op, "scalar_op", None), ps.Erfc):
        return None
    x = inner.inputs[0]
    right, left = pt.switch(x > 0, x, 0.0), pt.switch(x > 0, 0.0, x)
    return [pt.log(pt.erfcx(right)) - right * right + pt.log1p(-pt.erf(left))]


def _unchecked(outputs: Sequence[Tensor]) -> FunctionGraph:
    pymc()
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch

    # The nodes are copied and the inputs kept, so the caller's graph is left as it was.
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return graph


def without_checks(outputs: Sequence[Tensor]) -> list[Tensor]:
    """`outputs` with PyMC's checks of parameters turned into log-densities of minus infinity."""
    return list(_unchecked(outputs).outputs)


def stabilised(outputs: Sequence[Tensor]) -> list[Tensor]:
    """`without_checks`, and after PyTensor's stabilising rewrites. Nothing is compiled.

    Our own densities are written in stable forms, but PyMC's rely on these rewrites.
    """
    graph = _unchecked(outputs)
    left_out = ["constant_folding", "topo_constant_folding", "local_log_erfc", "ShapeOpt"]
    rewrite_graph(graph, include=("canonicalize", "stabilize"), exclude=left_out)
    in2out(_log_erfc).rewrite(graph)
    return list(graph.outputs)


def without_false_nans(outputs: Sequence[Tensor]) -> list[Tensor]:
    """A gradient in which a NaN in the unused branch of a switch no longer spoils the result."""
    graph = _unchecked(outputs)
    in2out(local_mul_switch_sink, local_div_switch_sink).rewrite(graph)
    return list(graph.outputs)
